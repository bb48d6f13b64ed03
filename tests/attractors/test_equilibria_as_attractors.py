from itertools import pairwise

import numpy as np
import pytest
from support import (
    PAPER_STEP,
    grid_of,
    labels_by_end,
    make_model,
    mutualism_nsfd,
    mutualism_rates,
    plain_rk4,
    sample_model,
)

import jaxnsfd
from jaxnsfd.attractors.regions import capture, ellipsoids
from jaxnsfd.attractors.regions.capture import InEllipsoids
from jaxnsfd.integrate.regions.lookup import Ellipsoid
from jaxnsfd.models.space import space_of


def ends_and_counts(basins):
    return [pytest.approx((*a.state, a.count), rel=1e-6, abs=1e-30) for a in basins.attractors]


def test_every_label_is_that_of_a_plain_loop():
    basins = jaxnsfd.map_basins(jaxnsfd.load_model("mutualism"), 131, **PAPER_STEP)
    state = grid_of(basins)
    for _ in range(2000):
        state = mutualism_nsfd(*state, 0.06)
    np.testing.assert_array_equal(basins.labels, labels_by_end(basins, np.array(state)))
    assert basins.undecided == basins.went_negative == 0


def test_the_defaults_give_the_equations_answer():
    basins = jaxnsfd.map_basins(jaxnsfd.load_model("mutualism"), 48)
    expected = labels_by_end(basins, plain_rk4(mutualism_rates, grid_of(basins), 0.01, 8000))
    assert basins.scheme == "nsfd" and (basins.labels != expected).mean() <= 0.002


@pytest.mark.parametrize("dt", [0.02, 0.06, 0.0844])
def test_eulers_negative_and_lost_starts_are_all_counted(dt):
    basins = jaxnsfd.map_basins(jaxnsfd.load_model("mutualism"), 64, scheme="euler", dt=dt)
    state, negative = grid_of(basins), False
    with np.errstate(all="ignore"):
        for _ in range(6000):
            state = state + dt * np.array(mutualism_rates(0, *state))
            negative |= (state < 0).any(axis=0)
    assert basins.went_negative == pytest.approx(negative.sum(), abs=2)
    assert (np.maximum(basins.labels, -1) != labels_by_end(basins, state)).sum() <= 4  # a few orbits are chaotic


def test_the_self_check_mends_a_region_that_is_too_wide(monkeypatch):
    monkeypatch.setattr(ellipsoids, "MARGIN", 3.0)
    monkeypatch.setattr(capture, "clear_of", lambda space, region, points: region)
    basins = jaxnsfd.map_basins(make_model({"x": "x*(x - 0.3)*(1 - x)"}, {"x": [0, 1]}), 1000, scheme="rk4", dt=0.01)
    assert [a.count for a in basins.attractors] == [300, 700]


def test_a_basin_too_small_for_the_pilot_with_its_attractor_outside_the_box():
    model = make_model({"x": "-(x + 1)*(x - 0.99999)*(x - 1.5)"}, {"x": [0, 1]})
    assert ends_and_counts(jaxnsfd.map_basins(model, 300_000)) == [(-1, 299_997), (1.5, 3)]


def test_starts_on_a_boundary_are_undecided():
    basins = jaxnsfd.map_basins(sample_model("eight_wells"), 3)
    assert ([a.count for a in basins.attractors], basins.undecided) == ([1] * 8, 19)
    assert any("saddle" in hint for hint in basins.hints)


def test_rounding_does_not_choose_a_side_for_the_diagonal():
    model = make_model({"x": "x*(1 - x - 1.7*y)", "y": "y*(1 - 1.7*x - y)"}, dict.fromkeys("xy", (0, 1.3)))
    x, y = grid_of(basins := jaxnsfd.map_basins(model, 40))
    np.testing.assert_array_equal(basins.labels, np.where(x == y, -1, x > y))


@pytest.mark.parametrize("unit", [1e-21, 1, 1e12])
def test_units_do_not_matter(unit):
    model = make_model({"x": "x*(x/u - 0.3)*(1 - x/u)"}, {"x": [0, "2*u"]}, parameters={"u": unit})
    assert ends_and_counts(jaxnsfd.map_basins(model, 200)) == [(0, 30), (unit, 170)]


def test_leaving_the_box_is_not_diverging():
    assert jaxnsfd.map_basins(sample_model("long_excursion"), 16).attractors[0].fraction == 1


def test_blow_up_and_undefined_values_are_counted_apart():
    basins = jaxnsfd.map_basins(make_model({"x": "(x^3 - x)*sqrt(x + 0.5)"}, {"x": [-1, 2]}), 60)
    assert (basins.non_finite, basins.attractors[0].count, basins.diverged) == (10, 30, 20)


def test_a_stiff_attractor_far_from_the_box_is_not_taken_for_divergence():
    basins = jaxnsfd.map_basins(
        make_model({"x": "1 - x^4/1e4*exp(10*(x - 10))", "y": "-y*x^2"}, dict.fromkeys("xy", (-0.1, 0.1))), 8
    )
    assert basins.attractors[0].state == pytest.approx([10, 0]) and basins.attractors[0].count == 64


def test_an_attractor_with_no_linear_pull():
    basins = jaxnsfd.map_basins(make_model({"x": "-x^3"}, {"x": [-1, 2]}), 30)
    assert basins.attractors[0].count == 30


@pytest.mark.parametrize("b", [0.5, 3])
def test_a_marginal_state_whose_slow_direction_is_oblique(b):
    """At a transcritical point. Along y = 1 − b·x, x' = (b − 1)·x², so it attracts for b < 1 and else repels."""
    equations, box = {"x": "x*(1 - x - y)", "y": "y*(1 - y - b*x)"}, {"x": [0, 1.2], "y": [0, 1.3]}
    (winner,) = jaxnsfd.map_basins(make_model(equations, box, parameters={"b": b}), 8).attractors
    assert winner.count == 64 and winner.state == pytest.approx([0, 1] if b < 1 else [1, 0], abs=1e-6)


def test_a_centre_attracts_nothing():
    basins = jaxnsfd.map_basins(
        make_model({"x": "x*(1 - y)", "y": "y*(x - 1)"}, dict.fromkeys("xy", (0.5, 2))), 4, max_steps=2048
    )
    assert (basins.attractors, basins.undecided) == ((), 16)
    assert "neutral closed orbits" in basins.hints[0] and "--max-steps" in basins.hints[-1]


def test_eulers_false_cycle_is_reported_as_such():
    """x⁺ = x + h·x(1 − x) has the 2-cycle (h + 2 ± √(h² − 4))/2h."""
    model = jaxnsfd.load_model("logistic", {"E": 1}, box={"x": (0, 1)})
    (cycle,) = jaxnsfd.map_basins(model, 50, scheme="euler", dt=2.2).attractors
    assert (cycle.kind, cycle.spurious, cycle.period) == ("cycle", True, 4.4)
    assert cycle.bounds[0] == pytest.approx((4.2 + np.array([-1, 1]) * np.sqrt(0.84)) / 4.4)


@pytest.mark.slow
def test_twelve_variables():
    names = [f"x{i}" for i in range(12)]
    equations = {"x0": "x0 - x0^3"} | {name: f"{before} - {name}" for before, name in pairwise(names)}
    basins = jaxnsfd.map_basins(
        make_model(equations, {"x0": [-1, 3], "x5": [-2, 2]}, start=dict.fromkeys(names, 0)), 20
    )
    assert ends_and_counts(basins) == [(*[-1] * 12, 100), (*[1] * 12, 300)]


def test_a_marginal_state_that_slowly_repels_is_no_attractor():
    basins = jaxnsfd.map_basins(make_model({"x": "x^3*(1 - x^2)", "y": "-y"}, dict.fromkeys("xy", (-2, 2))), 9)
    assert [a.state[0] for a in basins.attractors] == pytest.approx([-1, 1])
    assert basins.labels[:, 0].tolist() == [0] * 4 + [-1] + [1] * 4


def test_a_region_that_a_saddle_confines_still_shrinks():
    """The saddle at 1.1 leaves the ellipsoid about 1 a radius of 0.08, which is far less than its own of 5."""
    space, saddle = space_of(make_model({"x": "1 - x"}, {"x": [0, 2]})), np.array([[1.1]])
    capture = InEllipsoids([Ellipsoid(np.ones(1), np.array([[1 / 5]]))], tightness=1e-3)
    radii = []
    for _ in range(3):
        radii.append([1 / own.metric.item() for (own,) in capture.regions(space, saddle)])
        assert capture.shrink()
    np.testing.assert_allclose(radii, [[0.08, 8e-5], [0.04, 8e-5], [0.02, 8e-5]])
