from functools import partial

import numpy as np
import pytest
from support import make_model, sample_model

import jaxnsfd
from experiments.paper import analytic

LOPSIDED = {"r1": 0.4, "alpha21": 0.5, "beta2": 0.25, "d1": 0.012, "h1": 0.35, "e2": 0.2}


def check(parameters, samples, **options):
    model = jaxnsfd.load_model("mutualism", parameters)
    by_hand = partial(analytic.jacobian, parameters=model.parameters, **options)
    return jaxnsfd.check_jacobian(model, by_hand, "nsfd", q=10, samples=samples)


@pytest.mark.parametrize(("parameters", "samples"), [({}, 10**6), (LOPSIDED, 1000)])
def test_the_analytic_jacobian_agrees_with_jacfwd(parameters, samples):
    result = check(parameters, samples)
    assert result.passed and result.error < 1e-10 and result.points > samples


def test_the_papers_misprint_is_caught():
    assert [(e.row, e.column) for e in check({}, 1000, as_printed=True).wrong] == [("x", "x"), ("y", "y")]


def test_plain_python_is_checked_too_and_the_place_is_named():
    def by_hand(state, dt):
        return [[1 + dt * (1 - state[0] / 50) + (1e-6 if state[0] > 150 else 0)]]

    (entry,) = jaxnsfd.check_jacobian(jaxnsfd.load_model("logistic"), by_hand, "euler", samples=500).wrong
    assert entry.state[0] > 150 and entry.given - entry.expected == pytest.approx(1e-6)


@pytest.mark.parametrize("dt", [1e-4, 0.06, 10])
def test_jury_terms_agree_with_the_analytic_ones(doubles, dt):
    model = jaxnsfd.load_model("mutualism")
    for e in jaxnsfd.find_equilibria(model, scheme="nsfd", dt=dt, q=10).equilibria:
        assert e.jury == pytest.approx(np.array(analytic.jury(e.state, dt, model.parameters)), abs=1e-13)
        assert e.step_stability == e.stability


def test_stability_is_judged_in_three_variables():
    found = jaxnsfd.find_equilibria(sample_model("eight_wells"), scheme="euler", dt=1.1).equilibria
    corner = next(e for e in found if e.stability == "stable")
    assert (corner.step_stability, corner.jury) == ("unstable", None)
    assert corner.multipliers == pytest.approx([-1.2] * 3)


def test_a_focus_limits_euler_but_has_no_real_multiplier():
    """λ = −1 ± 2i, and |1 + hλ| = 1 at h = 2/5."""
    model = make_model({"x": "-x - 2*y", "y": "2*x - y"}, dict.fromkeys("xy", (-1, 1)))
    (euler,) = jaxnsfd.audit(model, ["euler"], [0.1, 0.5], grid=4).schemes
    assert (euler.stable_below, euler.monotone_below, euler.largest_safe) == (pytest.approx(0.4), None, 0.1)


def test_the_multipliers_of_nsfd2_are_not_spoilt_by_rounding_at_an_equilibrium():
    found = jaxnsfd.find_equilibria(jaxnsfd.load_model("limited_treatment"), scheme="nsfd2", dt=0.01)
    for equilibrium in found.equilibria:
        np.testing.assert_allclose(equilibrium.multipliers, np.exp(0.01 * equilibrium.eigenvalues), atol=5e-4)
