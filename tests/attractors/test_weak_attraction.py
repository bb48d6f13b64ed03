"""Cycles that attract weakly, and motions whose exponents are close to 0."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import make_model, sample_model

import jaxnsfd
from jaxnsfd.attractors.lyapunov import Spectrum, kind_of_motion, pooled
from jaxnsfd.attractors.ruled_out import rules_out_torus
from jaxnsfd.basins.solvers.accurate import adaptive, discovery_dynamics
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.schemes import DOPRI5
from jaxnsfd.schemes.method import Method

MAP = 'kind = "map"'
LOGISTIC = make_model({"x": "r*x*(1 - x)"}, {"x": [0.01, 0.99]}, MAP, parameters={"r": 3})


@pytest.mark.parametrize(("r", "period"), [(1 + 6**0.5 - 1e-4, 2), (1 + 6**0.5 + 1e-4, 4), (3.569938, 256)])
def test_the_logistic_map_beside_its_period_doublings(r, period):
    """The 2-cycle doubles at 1 + √6. The 256-cycle is stable from 3.569934 to 3.569943."""
    (cycle,) = jaxnsfd.map_basins(LOGISTIC.replace(parameters={"r": r}), 16).attractors
    assert (cycle.kind, cycle.period, cycle.count) == ("cycle", period, 16)


def test_long_cycles_with_deep_troughs_against_plain_iteration():
    basins = jaxnsfd.map_basins(sample_model("fearful_prey"), 6)
    x, y = np.meshgrid(*basins.coordinates.values(), indexing="ij")
    orbit = []
    for _ in range(30_000):
        eaten = 0.896 / (5 + 0.896 * x)
        fear = 3.2 * 0.104 + 3.2 * 0.896 / (1 + 7.935 * y)
        x, y = x * np.exp(fear - 0.3 - 0.1 * x - 2 * eaten * y), y * np.exp(1.8 * eaten * x - 0.1)
        orbit = [*orbit[-300:], y]
    periods = (np.abs(np.array(orbit[-2::-1]) / y - 1) < 1e-8).argmax(axis=0) + 1
    assert set(periods.ravel()) == {110, 111, 222}
    np.testing.assert_array_equal(np.array([a.period for a in basins.attractors])[basins.labels], periods)


@pytest.mark.parametrize(("c", "period"), [(2.82, 5.76909), pytest.param(2.84, 11.53905, marks=pytest.mark.slow)])
def test_a_flow_on_either_side_of_a_period_doubling(c, period):
    """Rössler's periods are from SciPy's DOP853 at t = 4000. At c = 2.82 that orbit still alternates by 10⁻⁴."""
    equations = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}
    model = make_model(equations, dict.fromkeys("xy", (-4, 4)), start={"z": 0.1}, parameters={"c": c})
    (cycle,) = jaxnsfd.map_basins(model, 2, rtol=1e-6).attractors
    assert (cycle.count, cycle.period) == (4, pytest.approx(period, abs=2e-5))


@pytest.mark.parametrize("slope", [1.0005, 1.5])
def test_weak_chaos_has_an_exponent_that_its_error_does_not_reach(slope):
    """Every step of x ↦ s·x (mod 1) stretches by s. The weaker one gives 4 e-folds in 8000 steps."""
    model = make_model({"x": f"{slope}*x + 0.3819", "y": "y/2"}, {"x": [0, 1], "y": [0, 1]}, MAP, periodic={"x": 1})
    (chaos,) = jaxnsfd.map_basins(model, 4).attractors
    assert chaos.kind == "chaotic" and chaos.exponents == pytest.approx(np.log([slope, 0.5]), rel=1e-3)
    assert chaos.exponents[0] > 3 * chaos.exponent_errors[0] > 0


def test_the_kind_follows_from_the_exponents_and_their_errors():
    dynamics = discovery_dynamics(LOGISTIC, Solver(), np.array([[0.3]]))

    def kind(growths):
        spectra = [Spectrum(np.array([growth, -900]) / 1e3, np.full(2, 1e-3), 1e3) for growth in growths]
        return kind_of_motion(dynamics, None, pooled(spectra))

    assert [kind(growths) for growths in ([1, -1, 0, 0], [4, 5, 6, 5], [8, 9, 10, 9])] == [
        "torus",
        "aperiodic",
        "chaotic",
    ]


def test_no_torus_encloses_an_area_that_shrinks():
    equations = {"x": "y", "y": "-0.2*y - sin(x) + sin(t)"}
    model = make_model(equations, dict.fromkeys("xy", (-3, 3)), 'forcing_period = "2*pi"', periodic={"x": "2*pi"})
    dynamics = adaptive(model, Method(DOPRI5), Solver())
    angles = np.linspace(-np.pi, np.pi, 200)
    assert rules_out_torus(dynamics, np.column_stack([np.cos(angles), np.sin(angles)]), 1)
    assert not rules_out_torus(dynamics, np.column_stack([angles, np.sin(angles)]), 1)  # it winds round the cylinder


def test_conservative_chaos_and_its_islands_are_named_and_are_no_attractors():
    equations, angles = {"q": "q + p + 1.5*sin(q)", "p": "p + 1.5*sin(q)"}, dict.fromkeys("qp", "2*pi")
    model = make_model(equations, dict.fromkeys("qp", (0, 6.28)), MAP, periodic=angles)
    basins = jaxnsfd.map_basins(model, 4, max_steps=40_000)
    assert basins.undecided == 16 and any("conservative chaos" in hint for hint in basins.hints)


def test_a_drift_is_named_and_an_unwrapped_angle_gets_a_hint():
    basins = jaxnsfd.map_basins(make_model({"x": "x + 1 + sin(x)/2"}, {"x": [0, 1]}, MAP), 4, max_steps=4096)
    assert "drift without end in x" in basins.hints[0] and 'x = "2*pi" under [periodic]' in basins.hints[1]
    wells = jaxnsfd.map_basins(make_model({"x": "x - sin(x)/2"}, {"x": [-9, 9]}, MAP), 30)
    assert len(wells.attractors) == 3 and "[periodic]" in wells.hints[0]
    assert not jaxnsfd.map_basins(make_model({"x": "x + (x - x^3)/4"}, {"x": [-2, 2]}, MAP), 30).hints


def test_two_cycles_that_take_thousands_of_periods_to_reach():
    """The drift of w decides, whatever the oscillator does. At w = ±1 it shrinks a gap at the rate 2·10⁻⁴."""
    radial = "(1 + w/4 - x^2 - y^2)"
    equations = {"x": f"x*{radial} - y", "y": f"y*{radial} + x", "w": "1e-4*(w - w^3)"}
    basins = jaxnsfd.map_basins(make_model(equations, {"x": [0.5, 2], "w": [-1.6, 1.6]}, start={"y": 0}), 4)
    assert [cycle.period for cycle in basins.attractors] == pytest.approx([2 * np.pi] * 2)
    ends = np.array([cycle.state[2] for cycle in basins.attractors])[basins.labels]
    np.testing.assert_allclose(ends, np.sign(np.tile(basins.coordinates["w"], (4, 1))), atol=1e-3)
    assert (basins.undecided, basins.verdict) == (0, "confirmed")


def test_a_burster_with_a_still_slower_variable():
    """Hindmarsh and Rose's model. Its period is that at which SciPy's bursts repeat, from the state that was found."""
    equations = {"x": "y - x^3 + 3*x^2 - z + 2 - w/20", "y": "1 - 5*x^2 - y", "z": "(4*(x + 1.6) - z)/1000"}
    model = make_model(equations | {"w": "2e-5*(x + 1 - w)"}, {"x": [-2, 2], "w": [-1, 1]}, start={"y": -5, "z": 2})
    basins = jaxnsfd.map_basins(model, 8)
    (cycle,) = basins.attractors
    assert (cycle.kind, cycle.count, basins.verdict) == ("cycle", 64, "confirmed")

    def rates(_, state):
        x, y, z, w = state
        return y - x**3 + 3 * x**2 - z + 2 - w / 20, 1 - 5 * x**2 - y, (4 * (x + 1.6) - z) / 1000, 2e-5 * (x + 1 - w)

    after = solve_ivp(rates, (0, cycle.period), cycle.state, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    assert after[:3] == pytest.approx(cycle.state[:3], abs=1e-3) and after[3] == pytest.approx(cycle.state[3], abs=1e-6)


@pytest.mark.slow
def test_a_burster_that_still_drifts_when_the_steps_run_out():
    """The sign of w decides between rest and bursting, and w takes forty bursts to come e times nearer to 1."""
    equations = {"x": "y - x^3 + 3*x^2 - z + 1.3 + 0.7*w", "y": "1 - 5*x^2 - y", "z": "(4*(x + 1.6) - z)/500"}
    model = make_model(equations | {"w": "5e-5*(w - w^3)"}, {"x": [-2, 2], "w": [-1.5, 1.5]}, start={"y": -5, "z": 2})
    basins = jaxnsfd.map_basins(model, 16)
    assert [attractor.kind for attractor in basins.attractors] == ["equilibrium", "cycle"]
    np.testing.assert_array_equal(basins.labels, np.tile(basins.coordinates["w"] > 0, (16, 1)))
