"""Which attractor of one map is which of another, where the answer is known and nearness alone would mislead."""

import numpy as np
import pytest
from support import assert_parted_at, grid_of, make_model

import jaxnsfd


def test_two_wells_that_lie_closer_together_than_they_move():
    model = make_model({"x": "-(x - a)*((x - a)^2 - e^2)"}, {"x": [-2, 2]}, parameters={"a": 0, "e": 0.1})
    sweep = jaxnsfd.sweep(model, draw={"a": "uniform:-1:1", "e": "uniform:0.01:0.05"}, draws=64, grid=64)
    assert len(sweep.shares) == 2
    assert_parted_at(sweep, sweep.values[:, 0])


def test_a_forced_well_that_moves_into_the_place_of_the_other_keeps_its_label():
    model = make_model(
        {"x": "A*cos(t) + y - y^3"},
        {"x": [-4, 4]},
        'forcing_period = "2*pi"',
        parameters={"c": 0, "A": 0.1},
        definitions={"y": "x - c - A*sin(t)"},
    )
    sweep = jaxnsfd.sweep(model, ["c", "A"], [[-2, 0, 2], [0.1, 0.3]], grid=32)
    assert_parted_at(sweep, [c for c, _ in sweep.values])


def test_a_cycle_that_grows_into_the_place_of_the_other_keeps_its_label():
    """The stable cycles have the radii s and 1.2·s, and the unstable one between them 1.1·s."""
    model = make_model(
        {"x": "g*x - w*y", "y": "g*y + w*x"},
        dict.fromkeys("xy", (-2, 2)),
        parameters={"s": 1, "w": 1},
        definitions={"r": "sqrt(x^2 + y^2)/s", "g": "-20*(r - 1)*(r - 1.1)*(r - 1.2)/(1 + r^3)"},
    )
    sweep = jaxnsfd.sweep(model, ["s", "w"], [[1, 1.2, 1.44], [1, 1.1]], grid=16)
    outer = sweep.runs[0].labels[0, 0]
    for (s, _), run in zip(sweep.values, sweep.runs):
        np.testing.assert_array_equal(run.labels == outer, np.hypot(*grid_of(run)) > 1.1 * s)


def test_a_cycle_of_a_map_keeps_its_label_through_doublings_but_not_into_another_window():
    """The logistic map has the periods 1, 2, 4, 5, 3 and 6 at these values."""
    model = make_model({"x": "r*x*(1 - x)"}, {"x": [0, 1]}, 'kind = "map"', parameters={"r": 3})
    sweep = jaxnsfd.sweep(model, parameters={"r": [2.8, 3.2, 3.5, 3.74, 3.83, 3.845]}, grid=16)
    found = [run.attractors[0] for run in sweep.runs]
    assert [a.period or 1 for a in found] == [1, 2, 4, 5, 3, 6]
    assert len({a.label for a in found}) == 4
    assert found[1].label == found[2].label and found[4].label == found[5].label


def test_a_block_that_slides_or_sticks_has_one_stable_state():
    model = make_model({"v": "F - mu*sign(v) - v"}, {"v": [-2, 2]}, parameters={"mu": 0.5, "F": 0})
    sweep = jaxnsfd.sweep(model, draw={"mu": "uniform:0.1:1.2", "F": "uniform:-1:1"}, draws=96, grid=16)
    assert [share.mean for share in sweep.shares] == [1]
    for (mu, force), run in zip(sweep.values, sweep.runs):
        (found,) = run.attractors
        assert found.state[0] == pytest.approx(np.sign(force) * max(abs(force) - mu, 0), abs=1e-8)
        assert found.return_time == pytest.approx(1 if abs(force) > mu else 0)
