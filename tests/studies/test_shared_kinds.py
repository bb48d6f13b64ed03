"""Forced, switched and chaotic models share their kernel calls in a sweep. Each has basins in closed form."""

import numpy as np
import pytest
from support import assert_parted_at, grid_of, make_model

import jaxnsfd
from jaxnsfd.attractors.finders.small import SmallFinder

# With y = x − sin(w·t), y′ = (y − b)(1 − y²). The spiral in u and v is far from round in the units of their ranges.
SHAKEN = make_model(
    {"x": "w*cos(w*t) + (y - b)*(1 - y^2)", "u": "-0.02*u + 0.3*v", "v": "-0.02*v - 0.3*u"},
    {"x": [-2, 2], "u": [-1, 1], "v": [-8, 8]},
    'forcing_period = "2*pi/w"',
    parameters={"b": 0, "w": 1},
    definitions={"y": "x - sin(w*t)"},
)


@pytest.fixture
def together(monkeypatch):
    """It fails a test in which the attractors of some map are sought apart from those of the others."""
    monkeypatch.setattr(SmallFinder, "recognise", lambda *_: pytest.fail("a map got a finder of its own"))


def test_responses_to_forcings_of_different_periods(together):
    sweep = jaxnsfd.sweep(SHAKEN, ["b", "w"], [[-0.3, 0.1, 0.4], [1, 1.5, 3]], grid=8)
    for (b, w), run in zip(sweep.values, sweep.runs):
        np.testing.assert_array_equal(run.labels, grid_of(run)[0] > b)
        assert [a.state[0] for a in run.attractors] == pytest.approx([-1, 1], abs=1e-6)
        assert [a.period for a in run.attractors] == pytest.approx([2 * np.pi / w] * 2)
        assert [a.return_time for a in run.attractors] == pytest.approx([50, 50], rel=1e-3)
        assert run.verdict == "confirmed"


def test_a_small_basin_is_found_from_a_neighbour_that_has_a_large_one(together, monkeypatch):
    """Two starts of the 400 lie below b = −0.99, and the few with which each map is explored mostly miss them."""
    monkeypatch.setattr("jaxnsfd.basins.starts.batch.PILOT", 1)
    monkeypatch.setattr("jaxnsfd.studies.sweeps.members.FEWEST_IN_A_RETRY", 100)
    model = make_model(
        {"x": "cos(t) + (y - b)*(4 - y^2)*r"},
        {"x": [-1, 1]},
        'forcing_period = "2*pi"',
        parameters={"b": 0, "r": 1},
        definitions={"y": "x - sin(t)"},
    )
    sweep = jaxnsfd.sweep(model, ["b", "r"], [[-0.99, -0.5, 0], [0.1, 0.2, 0.3]], grid=400)
    assert [run.attractors[0].count for run in sweep.runs] == np.repeat([2, 100, 200], 3).tolist()


def test_a_relay_whose_threshold_varies(alone):
    model = make_model({"x": "r*(sign(x - a) - x)"}, {"x": [-2, 2]}, parameters={"a": 0, "r": 1})
    sweep = jaxnsfd.sweep(model, ["a", "r"], [[-0.5, 0.1, 0.6], [0.01, 1, 100]], grid=64)
    assert_parted_at(sweep, [a for a, _ in sweep.values])
    assert not alone


def test_a_neuron_that_rests_or_fires_with_a_known_period(alone):
    reset = {"when": "x >= 1", "set": {"x": 0}}
    model = make_model({"x": "(drive - x)/tau"}, {"x": [0, 1]}, events=[reset], parameters={"drive": 2, "tau": 1})
    sweep = jaxnsfd.sweep(model, ["drive", "tau"], [[0.5, 0.8, 1.5, 2], [0.1, 1, 10]], grid=16)
    for (drive, tau), run in zip(sweep.values, sweep.runs):
        (attractor,) = run.attractors
        period = pytest.approx(tau * np.log(drive / (drive - 1)), rel=1e-4) if drive > 1 else None
        assert (attractor.count, attractor.period) == (16, period)
    assert not alone


def test_two_chaotic_attractors_keep_their_labels(alone):
    """Both values of r give chaos, with a Lyapunov exponent above 0.4, and y goes to its own side of c."""
    equations = {"x": "r*x*(1 - x)", "y": "c + tanh(3*(y - c))"}
    model = make_model(equations, {"x": [0, 1], "y": [-1, 1]}, 'kind = "map"', parameters={"r": 3.9, "c": 0})
    sweep = jaxnsfd.sweep(model, ["r", "c"], [[3.8, 3.9], [0.01, 0.1]], grid=16)
    (upper,) = (a.label for a in sweep.runs[0].attractors if a.state[1] > 0)
    for (_, c), run in zip(sweep.values, sweep.runs):
        assert [a.kind for a in run.attractors] == ["chaotic"] * 2
        np.testing.assert_array_equal(run.labels == upper, grid_of(run)[1] > c)
    assert not alone


def test_a_kicked_ball_whose_flight_one_step_can_span():
    """It leaves the floor at the speed k/(1 − e), and flies for twice as long under a gravity of 1."""
    bounce = {"when": "h <= 0", "set": {"v": "k - e*v", "h": 0}}
    model = make_model({"h": "v", "v": -1}, {"h": [0, 2], "v": [-2, 2]}, events=[bounce], parameters={"k": 1, "e": 0.5})
    sweep = jaxnsfd.sweep(model, ["k", "e"], [[0.3, 0.6, 1], [0.3, 0.5, 0.7]], grid=8)
    for (k, e), run in zip(sweep.values, sweep.runs):
        assert [(a.count, a.period) for a in run.attractors] == [(64, pytest.approx(2 * k / (1 - e), rel=1e-4))]
