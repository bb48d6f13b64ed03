"""Expected values are closed forms, roots from SciPy, or what AUTO-07p 0.9.2 gives for the same equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import make_model

import jaxnsfd
from jaxnsfd.stability.bifurcations.cyclic import multipliers_of

PLANE = dict.fromkeys("xy", (-2, 2))
RINGS = {"x": "g*x - 2*y", "y": "g*y + 2*x"}  # r' = g·r, with s = r²
CUBIC = make_model({"x": "a + b*x - x^3"}, {"x": [-3, 3]}, parameters={"a": 0, "b": 1})


def rings(growth, **parameters):
    return make_model(RINGS, PLANE, parameters=parameters, definitions={"s": "x^2 + y^2", "g": growth})


def diagram_of(equations, box, low, high, top="", **tables):
    model = make_model(equations, box, top, parameters={"p": (low + high) / 2}, **tables)
    return jaxnsfd.find_bifurcations(model, {"p": (low, high)})


def assert_points(diagram, expected, tolerance=1e-8):
    """Exactly these bifurcations are listed, as (kind, value) in the order of their values."""
    assert [point.kind for point in diagram.bifurcations] == [kind for kind, _ in expected]
    assert [point.value for point in diagram.bifurcations] == pytest.approx([x for _, x in expected], abs=tolerance)


def cycles_of(diagram):
    return [branch for branch in diagram.branches if branch.kind == "cycle"]


@settings(max_examples=8)
@given(st.floats(0.01, 2))
def test_a_cubic_has_its_two_folds_and_is_unstable_between(b):
    diagram, fold = jaxnsfd.find_bifurcations(CUBIC.replace(parameters={"b": b}), {"a": (-2, 2)}), 2 * (b / 3) ** 1.5
    assert_points(diagram, [("fold", -fold), ("fold", fold)])
    (branch,) = diagram.branches
    x = branch.states[:, 0]
    np.testing.assert_allclose(branch.values, x**3 - b * x, atol=1e-8)
    np.testing.assert_allclose(branch.spectra[:, 0], b - 3 * x**2, atol=1e-7)
    np.testing.assert_array_equal(branch.stable, 3 * x**2 > b + 1e-7)


def test_another_range_compiles_nothing(compilations):
    model = rings("m - s", m=1)
    jaxnsfd.find_bifurcations(model, {"m": (-1, 1)})
    compilations.clear()
    assert len(cycles_of(jaxnsfd.find_bifurcations(model, {"m": (0.5, 3)}))) == 1
    assert not compilations


def test_a_tiny_isola_is_found_and_closed():
    diagram = diagram_of({"x": "(x - 1)^2 + (p - 1.3)^2 - 0.002^2"}, {"x": [0, 4]}, 0, 4)
    assert_points(diagram, [("fold", 1.298), ("fold", 1.302)])
    assert [branch.ends for branch in diagram.branches] == [("closed", "closed")]


@pytest.mark.parametrize("gap, expected", [(0, ("branch_point", 0)), (1e-7, ("fold", 3 * 5e-8 ** (2 / 3)))])
def test_a_pitchfork_is_told_from_a_slightly_imperfect_one(gap, expected):
    diagram = diagram_of({"x": f"{gap} + p*x - x^3"}, {"x": [-2, 2]}, -1, 1)
    assert_points(diagram, [expected])
    assert len(diagram.branches) == 2


def test_a_variable_far_smaller_than_its_box_keeps_its_folds():
    diagram = diagram_of({"x": "p - 0.8*u + u^8/(1 + u^8)"}, {"x": [0, 1]}, 0, 1, definitions={"u": "1e6*x"})
    turns = [brentq(lambda u: 8 * u**7 / (1 + u**8) ** 2 - 0.8, *ends) for ends in ((1, 2), (0.1, 1))]
    assert_points(diagram, [("fold", 0.8 * u - u**8 / (1 + u**8)) for u in turns])


def test_two_hopf_points_close_together_do_not_cancel():
    diagram = jaxnsfd.find_bifurcations(rings("0.002^2 - (m - 0.3)^2 - s", m=0), {"m": (-1, 1)})
    assert_points(diagram, [("hopf", 0.298), ("hopf", 0.302)])
    assert [branch.ends for branch in cycles_of(diagram)] == [("hopf", "hopf")]


def test_a_subcritical_hopf_point_its_cycles_and_their_multipliers():
    diagram = jaxnsfd.find_bifurcations(rings("m + s - s^2", m=0), {"m": (-1, 1)})
    assert_points(diagram, [("cycle_fold", -0.25), ("hopf", 0)], 1e-6)
    assert diagram.bifurcations[1].criticality == "subcritical"
    (cycles,) = cycles_of(diagram)
    s = np.square(cycles.states).sum(axis=1)
    np.testing.assert_allclose(cycles.periods, np.pi, rtol=1e-6)
    np.testing.assert_allclose(cycles.bounds[:, 0, 1], np.sqrt(s), atol=1e-4)
    np.testing.assert_allclose(cycles.spectra[:, 0], np.exp(2 * np.pi * s * (1 - 2 * s)), atol=1e-4)


def test_an_isola_of_cycles_is_found_from_its_attractor():
    diagram = jaxnsfd.find_bifurcations(rings("0.25 - (s - 1)^2 - m^2", m=0), {"m": (-1, 1)})
    assert_points(diagram, [("cycle_fold", -0.5), ("cycle_fold", 0.5)], 1e-6)
    assert [branch.ends for branch in cycles_of(diagram)] == [("closed", "closed")]


def test_criticality_that_only_quadratic_terms_decide():
    """For Rosenzweig and MacArthur's model, the Hopf point is where the prey's nullcline has its peak."""
    equations = {"x": "x*(1 - x/p) - x*y/(1 + x)", "y": "0.5*x*y/(1 + x) - 0.2*y"}
    diagram = diagram_of(equations, dict.fromkeys("xy", (0, 12)), 0.1, 12)
    assert_points(diagram, [("branch_point", 2 / 3), ("hopf", 7 / 3)])
    (cycles,) = cycles_of(diagram)
    assert diagram.bifurcations[1].criticality == "supercritical" and cycles.stable[1:].all()
    assert 0 < cycles.bounds[-1, 0, 0] < 1e-10 and min(branch.states.min() for branch in diagram.branches) >= 0


def test_canards_lead_to_a_relaxation_cycle():
    equations = {"v": "v - v^3/3 - w + p", "w": "0.08*(v + 0.7 - 0.8*w)"}
    diagram = diagram_of(equations, {"v": [-3, 3], "w": [-2, 3]}, 0, 0.6)
    assert_points(diagram, [("cycle_fold", 0.324178523), ("hopf", 0.331281337)])
    assert not diagram.unresolved


def test_a_food_chain_doubles_its_period():
    equations = {"x": "x*(1 - x) - f", "y": "f - g - 0.4*y", "z": "g - 0.01*z"}
    eaten = {"f": "5*x*y/(1 + p*x)", "g": "0.1*y*z/(1 + 2*y)"}
    diagram = diagram_of(equations, {"x": [0, 1], "y": [0, 1], "z": [0, 15]}, 2, 2.385, definitions=eaten)
    assert_points(diagram, [("hopf", 2.11378652), ("period_doubling", 2.2908832), ("period_doubling", 2.3780024)], 1e-6)
    assert {point.criticality for point in diagram.bifurcations} == {"supercritical"}


def test_a_torus_is_born_where_a_second_oscillator_wakes():
    equations = {"x": "x*(1 - s) - y", "y": "y*(1 - s) + x", "u": "(p - s)*u - 0.3*v - u^3", "v": "(p - s)*v + 0.3*u"}
    diagram = diagram_of(equations, dict.fromkeys("xyuv", (-2, 2)), 0.5, 1.2, definitions={"s": "x^2 + y^2"})
    assert [(x.value, x.period) for x in diagram.bifurcations if x.kind == "torus"] == [pytest.approx((1, 2 * np.pi))]


def test_a_rotation_ends_in_a_saddle_node_on_its_circle():
    diagram = diagram_of({"x": "p - sin(x)"}, {"x": [0, "2*pi"]}, 0, 2, periodic={"x": "2*pi"})
    assert {point.kind: point.value for point in diagram.bifurcations} == pytest.approx({"fold": 1, "homoclinic": 1})
    (cycles,) = cycles_of(diagram)
    clear = cycles.values > 1.001
    np.testing.assert_allclose(cycles.periods[clear], 2 * np.pi / np.sqrt(cycles.values[clear] ** 2 - 1), rtol=1e-5)


def test_lorenzs_unstable_cycles_end_on_the_origin():
    equations = {"x": "10*(y - x)", "y": "x*(p - z) - y", "z": "x*y - 8/3*z"}
    diagram = diagram_of(equations, {"x": [-20, 20], "y": [-30, 30], "z": [-1, 50]}, 10, 26)
    assert_points(diagram, [("homoclinic", 13.926557)] * 2 + [("hopf", 470 / 19)] * 2, 1e-5)
    assert not any(branch.stable.any() for branch in cycles_of(diagram))


def test_a_linear_oscillator_responds_as_its_formula_says():
    equations, top = {"x": "y", "y": "cos(p*t) - 0.4*y - x"}, 'forcing_period = "2*pi/p"'
    (branch,) = diagram_of(equations, dict.fromkeys("xy", (-3, 3)), 0.5, 2, top).branches
    response = 1 / (1 - branch.values**2 + 0.4j * branch.values)
    np.testing.assert_allclose(branch.states[:, 0], response.real, atol=1e-6)
    np.testing.assert_allclose(np.abs(branch.spectra).T, [np.exp(-0.2 * branch.periods)] * 2, rtol=1e-6)


def test_a_cascade_has_feigenbaums_ratio_and_ends_with_a_word():
    diagram = diagram_of({"x": "p*x*(1 - x)"}, {"x": [0, 1]}, 2.5, 3.58, 'kind = "map"')
    values = [point.value for point in diagram.bifurcations]
    assert values[:2] == pytest.approx([3, 1 + 6**0.5]) and len(values) == 6
    assert (values[-2] - values[-3]) / (values[-1] - values[-2]) == pytest.approx(4.669, abs=0.002)
    assert [point.criticality for point in diagram.bifurcations] == ["supercritical"] * 5 + [None]
    assert "not followed" in str(diagram)


def test_a_maps_neimark_sacker_point():
    diagram = diagram_of({"x": "p*x*(1 - y)", "y": "x"}, dict.fromkeys("xy", (0, 1)), 0.5, 2.1, 'kind = "map"')
    assert_points(diagram, [("branch_point", 1), ("torus", 2)])
    assert diagram.bifurcations[1].criticality == "supercritical"


def test_the_step_of_a_scheme_is_a_parameter():
    model = jaxnsfd.load_model("logistic", {"r": 1, "E": 1}, box={"x": (0, 1.5)})
    euler, nsfd = (jaxnsfd.find_bifurcations(model, {"dt": (0.1, 2.5)}, scheme=name) for name in ("euler", "nsfd"))
    assert_points(euler, [("period_doubling", 2), ("period_doubling", 6**0.5)])
    assert not nsfd.bifurcations and sorted(branch.stable.all() for branch in nsfd.branches) == [False, True]


def test_a_total_follows_the_parameter_that_sets_it():
    equations = {"S": "R - 2*S*I", "I": "2*S*I - I", "R": "I - R"}
    diagram = diagram_of(equations, None, 0.1, 3, start={"S": "0.9*p", "I": "0.1*p", "R": 0})
    assert_points(diagram, [("branch_point", 0.5)])
    for branch in diagram.branches:
        np.testing.assert_allclose(branch.states.sum(axis=1), branch.values)


def test_a_ring_has_branch_points_with_repeated_eigenvalues():
    diagram = diagram_of(
        {"x": "p*x - x^3 + sum_neighbours(other(x) - x)"}, {"x": [-2, 2]}, -1, 3.2, network={"ring": 3}
    )
    at_zero = [point.value for point in diagram.bifurcations if np.abs(point.state).max() < 1e-6]
    assert at_zero == pytest.approx([0, 3], abs=1e-8) and not diagram.unresolved
    ends = np.concatenate([branch.states[branch.values == 3.2] for branch in diagram.branches])
    assert len(ends) == len(np.unique(ends.round(6), axis=0)) == 15  # 0, ±(a, a, a), 6 × (a, −a, 0), 6 × (a, a, b)


def test_oscillators_lock_at_a_fold_whatever_their_common_phase():
    equations, periodic = {"x": "1 + p*sin(y - x)", "y": "2 + p*sin(x - y)"}, dict.fromkeys("xy", "2*pi")
    diagram = diagram_of(equations, dict.fromkeys("xy", (0, "2*pi")), 0.2, 1, periodic=periodic)
    assert {point.kind: point.value for point in diagram.bifurcations} == pytest.approx(
        {"fold": 0.5, "homoclinic": 0.5}
    )


@pytest.mark.parametrize(
    "equations, word",
    [
        ({"x": "1 - p*x"}, "runs off to infinity"),
        ({"x": "p*(y - x)", "y": "p*(x - y)"}, "continuum"),
        ({"x": "p - x + 0.5*sign(x)"}, "meets a switch"),
        ({"x": "y*(1.5 + p)", "y": "-x"}, "neither attract nor repel"),
    ],
)
def test_what_is_not_followed_is_said(equations, word):
    diagram = diagram_of(equations, dict.fromkeys(equations, (-2, 2)), -1, 1)
    assert word in str(diagram) and not diagram.bifurcations


def test_a_jump_in_stability_at_a_corner_is_no_hopf_point():
    equations = {"x": "y + 0.01*abs(x - 0.3) - 0.003*x", "y": "p - x"}
    diagram = jaxnsfd.find_bifurcations(make_model(equations, PLANE, parameters={"p": 0}), {"p": (-1, 1)}, cycles=False)
    assert not diagram.bifurcations
    assert {round(x.values[0], 3) for x in diagram.unresolved} == {0.3}  # The branch has a corner there too.


def test_two_parameters_give_the_cusp():
    diagram = jaxnsfd.find_bifurcations(CUBIC, {"a": (-1, 1), "b": (-0.5, 1.5)})
    ((curve,), (cusp,)) = diagram.curves, diagram.bifurcations
    np.testing.assert_allclose(27 * curve.values[:, 0] ** 2, 4 * curve.values[:, 1] ** 3, atol=1e-7)
    assert (cusp.kind, cusp.values) == ("cusp", pytest.approx((0, 0), abs=1e-6))
    assert jaxnsfd.plot_bifurcations(diagram).get_ylabel() == "b"


def test_a_curve_of_hopf_points_ends_where_it_meets_the_folds():
    model = make_model({"x": "y", "y": "a + b*y + x^2 + x*y"}, PLANE, parameters={"a": 0, "b": 0})
    diagram = jaxnsfd.find_bifurcations(model, {"a": (-1, 0.5), "b": (-0.5, 0.9)})
    assert [(x.kind, x.values) for x in diagram.bifurcations] == [("bogdanov_takens", pytest.approx((0, 0), abs=1e-6))]
    (hopf,) = [curve for curve in diagram.curves if curve.kind == "hopf"]
    np.testing.assert_allclose(hopf.values[:, 0], -(hopf.values[:, 1] ** 2), atol=1e-7)


def test_a_bautin_point_lies_where_the_cubic_coefficient_vanishes():
    diagram = jaxnsfd.find_bifurcations(rings("m + (n - 0.3)*s - s^2", m=0, n=0), {"m": (-1, 1), "n": (-1, 1)})
    assert [(x.kind, x.values) for x in diagram.bifurcations] == [("bautin", pytest.approx((0, 0.3), abs=1e-6))]


@given(st.integers(2, 40), st.integers(0, 99))
def test_a_multiplier_near_one_survives_huge_and_tiny_ones(links, seed):
    bases = np.linalg.qr(np.random.default_rng(seed).normal(size=(links, 3, 3)))[0]
    maps = np.roll(bases, -1, axis=0) @ np.diag([8, 0.99, 0.05]) @ bases.mT
    assert np.abs(multipliers_of(maps) - 0.99**links).min() < 1e-9


def test_a_sweep_names_where_its_attractors_are_born_and_lost():
    sweep = jaxnsfd.sweep(rings("m + s - s^2", m=0), "m", [-0.6, -0.1, 0.4], grid=16)
    found = [(change.label, change.event, change.kind, change.value) for change in sweep.changes]
    assert found == [
        (1, "born", "cycle_fold", pytest.approx(-0.25, abs=1e-6)),
        (0, "lost", "hopf", pytest.approx(0, abs=1e-9)),
    ]
    assert "subcritical hopf" in str(sweep) and sweep.summary()["changes"][0]["between"] == [-0.6, -0.1]


def test_no_label_runs_on_from_a_cycle_into_chaos():
    model = make_model({"x": "r*x*(1 - x)"}, {"x": [0, 1]}, 'kind = "map"', parameters={"r": 3})
    (cycle,), (chaos,) = (run.attractors for run in jaxnsfd.sweep(model, "r", [3.56, 3.58], grid=16).runs)
    assert (cycle.kind, chaos.kind) == ("cycle", "chaotic") and cycle.label != chaos.label


def test_the_command_prints_draws_and_replaces_nothing(cli, tmp_path):
    arguments = "bifurcations", "allee_predator", "--vary", "mortality=0.4:1.1", "--out", tmp_path
    assert "supercritical" in cli(*arguments).out and (tmp_path / "bifurcations.png").exists()
    assert "--force" in cli(*arguments, status=2).err


@pytest.mark.parametrize(
    "options, word",
    [
        (["--vary", "z=0:1"], 'unknown parameter "z"'),
        (["--vary", "x=0:1"], "is a variable"),
        (["--vary", "r=1:1"], "is empty"),
        (["--vary", "r=0:1:9"], "LOW:HIGH"),
        (["--vary", "dt=0.1:1"], "--scheme euler"),
        (["--vary", "r=0:1", "--scheme", "euler"], "--vary dt"),
        (["--vary", "r=0:1", "--vary", "E=1:2", "--vary", "dt=1:2"], "one parameter or two"),
    ],
)
def test_refusals_name_the_remedy(cli, options, word):
    assert word in cli("bifurcations", "logistic", *options, status=2).err


@pytest.mark.parametrize("scheme", ["mpe", "mprk22", "wood"])
def test_a_scheme_with_a_corner_at_zero_has_the_threshold_of_its_epidemic(scheme):
    equations = {"S": "0.1 - b*S*I - 0.1*S", "I": "b*S*I - 0.5*I"}
    model = make_model(equations, dict.fromkeys("SI", (0, 1)), parameters={"b": 1})
    diagram = jaxnsfd.find_bifurcations(model, {"b": (0.1, 2)}, scheme=scheme, dt=0.5, cycles=False)
    assert_points(diagram, [("branch_point", 0.5)], 1e-6)
    assert len(diagram.branches) == 2 and not any("continuum" in note for note in diagram.notes)


@pytest.mark.parametrize(("low", "is_mentioned"), [(0, True), (0.01, False)])
def test_a_bifurcation_at_an_end_of_the_range_is_mentioned(low, is_mentioned):
    diagram = diagram_of({"x": "p*x - x^3"}, {"x": [-2, 2]}, low, 1)
    assert any("range ends" in note for note in diagram.notes) == is_mentioned


def test_a_fold_at_a_hopf_point_is_not_lost():
    equations = {"x": "p*x - y", "y": "x + p*y", "z": "p - z^2"}
    model = make_model(equations, dict.fromkeys("xyz", (-2, 2)), parameters={"p": 0})
    points = jaxnsfd.find_bifurcations(model, {"p": (-1, 1.2)}, cycles=False).bifurcations
    assert [x.value for x in points if x.kind == "fold"] == pytest.approx([0], abs=1e-8)
