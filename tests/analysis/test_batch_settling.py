"""Settling times of many members at once, and the share that returns in time, against closed forms and SciPy."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import make_model, solution

import jaxnsfd
from jaxnsfd.analysis.batch_settling import batch_settling_times
from jaxnsfd.basins.solvers.accurate import discovery_dynamics
from jaxnsfd.basins.solvers.options import Solver

PLANE = {"x": [-2, 2], "y": [-2, 2]}
CUBIC = make_model({"x": "k*x*(a^2 - x^2)"}, {"x": [-2, 2]}, parameters={"k": 1, "a": 1})
PATIENCE = 20_000


def batch(model, points, turning=0.0, **members):
    """The accurate dynamics at these members, each point as a start at each member, and the starts' parameters."""
    points, members = np.array(points, float), {name: np.array(values, float) for name, values in members.items()}
    dynamics = discovery_dynamics(model, Solver().checked(model), points, turning)
    count = len(next(iter(members.values())))
    numbers = np.arange(count).repeat(len(points))
    starts = np.column_stack([np.tile(points, (count, 1)), numbers])
    return replace(dynamics, members=members), starts, *(values[numbers] for values in members.values())


def cubic_times(x, distance, k=1.0, a=1.0):
    """1/x² − 1/a² decays at the rate 2·k·a²."""
    entry = a + distance * np.sign(np.abs(x) - a)
    return np.maximum(0, np.log((x**-2 - a**-2) / (entry**-2 - a**-2)) / (2 * k * a**2))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(-5, -1.5))
def test_members_of_any_speed_settle_as_in_the_closed_form(seed, decades):
    rng, within = np.random.default_rng(seed), 10**decades
    speeds, levels = 10 ** rng.uniform(-5, 5, 8), rng.uniform(0.5, 1.5, 8)
    dynamics, starts, k, a = batch(CUBIC, rng.uniform(-2, 2, (20, 1)), k=speeds, a=levels)
    x, return_times = starts[:, 0], 1 / (2 * k * a**2)
    centres = (a * np.sign(x))[:, None]
    times = batch_settling_times(dynamics, starts, centres, return_times, np.array([4.0]), within, PATIENCE)
    np.testing.assert_allclose(times / return_times, cubic_times(x, 4 * within, k, a) / return_times, atol=0.005)


def test_a_start_that_ends_elsewhere_or_has_no_centre_gets_no_time():
    dynamics, starts, k = batch(CUBIC, [[0.5], [-0.5], [0.2]], k=[1, 2])
    centres = np.tile([[1.0], [1.0], [np.nan]], (2, 1))
    times = batch_settling_times(dynamics, starts, centres, 1 / (2 * k), np.ones(1), 0.01, 10**9)
    np.testing.assert_allclose(times, cubic_times(0.5, 0.01, k) * np.tile([1, np.nan, np.nan], 2), rtol=1e-3)
    assert not len(batch_settling_times(dynamics, starts[:0], centres[:0], k[:0], np.ones(1), 0.01, PATIENCE))


def test_a_slow_spiral_is_not_held_to_the_steps_of_a_fast_one():
    model = make_model({"x": "k*y", "y": "-k*(2*x + 0.2*y)"}, PLANE, parameters={"k": 1})
    dynamics, starts, k = batch(model, [[1, 0], [0.3, -1.7]], turning=1.5e4, k=[1e-4, 1, 1e4])
    times = batch_settling_times(dynamics, starts, 0 * starts[:, :2], 10 / k, np.full(2, 4.0), 0.01, 2000)
    clock = np.linspace(0, 60, 12001)
    paths = [solution(lambda t, x, y: [y, -2 * x - 0.2 * y], start[:2], clock) for start in starts[:2]]
    expected = [clock[np.hypot(*path.T) > 0.04][-1] for path in paths]
    np.testing.assert_allclose(times * k, 3 * expected, atol=0.02)


def test_a_start_that_lingers_at_a_saddle_beside_its_equilibrium_has_not_settled():
    """Just past the saddle, an excitable phase must go once round the circle."""
    model = make_model({"x": "a - cos(x)"}, {"x": [-3, 3]}, parameters={"a": 0.9}, periodic={"x": "2*pi"})
    dynamics, starts, a = batch(model, [[0.02 + 1e-4]], a=[np.cos(0.02)])
    times = batch_settling_times(dynamics, starts, np.array([[-0.02]]), 1 / np.sin([0.02]), np.ones(1), 0.1, PATIENCE)
    clock = np.linspace(0, 500, 50001)
    path = solution(lambda t, x: a - np.cos(x), starts[0, :1], clock)[:, 0]
    assert times == pytest.approx(clock[path < 2 * np.pi - 0.12][-1], rel=0.01)


def test_limit_cycles_are_timed_if_their_polylines_are_fine_enough():
    """The radius follows the cubic."""
    equations, growth = {"x": "g*x - 3*y", "y": "g*y + 3*x"}, {"g": "a^2 - x^2 - y^2"}
    model = make_model(equations, PLANE, parameters={"a": 1}, definitions=growth)
    dynamics, starts, a = batch(model, [[0.1, 0], [-1.2, 1.6], [0, 0.3]], a=[0.5, 1, 1.5])
    angles = np.linspace(0, 2 * np.pi, 1000), np.arange(1000) * np.pi / 500, np.linspace(0, 2 * np.pi, 12)
    orbits = [(r * np.column_stack([np.cos(x), np.sin(x)]), 2 * np.pi / 3) for r, x in zip(a[::3], angles)]
    unknown, on_orbit = np.full((9, 2), np.nan), starts[:, 2].astype(int)
    times = batch_settling_times(dynamics, starts, unknown, unknown[:, 0], np.ones(2), 0.01, PATIENCE, orbits, on_orbit)
    expected = np.where(a < 1.5, cubic_times(np.hypot(*starts.T[:2]), 0.01, a=a), np.nan)
    np.testing.assert_allclose(times, expected, atol=0.005)


def test_a_map_counts_its_steps_to_a_fixed_point_or_a_cycle():
    model = make_model({"x": "r*x*(1 - x)"}, {"x": [0, 1]}, 'kind = "map"', parameters={"r": 3})
    dynamics, starts, r = batch(model, np.linspace(0.03, 0.93, 9)[:, None], r=[2.5, 3.2])
    cycle, x, expected = np.roots([3.2**2, -3.2 * 4.2, 4.2]), starts[:, 0], np.zeros(18)
    for step in range(200):
        expected[np.abs(x[:, None] - np.where(r[:, None] > 3, cycle, 0.6)).min(axis=1) > 1e-3] = step + 1
        x = r * x * (1 - x)
    centres, return_times = np.full((18, 1), 0.6), np.where(r > 3, np.nan, 1 / np.log(2))
    more = [(cycle[:, None], 2)], np.where(r > 3, 0, -1)
    times = batch_settling_times(dynamics, starts, centres, return_times, np.ones(1), 1e-3, PATIENCE, *more)
    np.testing.assert_array_equal(times, expected)


def test_a_forced_member_is_compared_with_its_response_at_the_same_phase():
    model = make_model({"x": "-k*x + cos(t)"}, {"x": [-2, 2]}, 'forcing_period = "2*pi"', parameters={"k": 1})
    dynamics, starts, k = batch(model, [[-1.5], [1.9]], k=[0.1, 1, 5])
    responses = k / (k**2 + 1)
    more = [(np.array([[x]]), 2 * np.pi) for x in responses[::2]], starts[:, 1].astype(int)
    times = batch_settling_times(dynamics, starts, np.full((6, 1), np.nan), 1 / k, np.ones(1), 4e-3, PATIENCE, *more)
    np.testing.assert_allclose(times, np.log(np.abs(starts[:, 0] - responses) / 4e-3) / k, rtol=1e-3)


def returned(within, distance):
    x = np.linspace(-2, 2, 401)[1::2]
    return [np.mean((cubic_times(x, 4 * distance) <= within) & (side * x > 0)) for side in (-1, 1)]


def test_the_share_that_returns_in_time_can_be_added_to_a_stored_map(tmp_path):
    def made(**extras):
        return jaxnsfd.map_basins(CUBIC, 200, rtol=1e-6, out=tmp_path, progress=False, **extras)

    plain = made().summary()
    assert "within" not in plain and "returned" not in plain["attractors"][0]
    first = made(within=1)
    assert (first.within, first.settle_within, first.resumed) == (1, 0.01, 200) and "back by 1" in str(first)
    assert [a.returned for a in first.attractors] == pytest.approx(returned(1, 0.01))
    assert [a.returned for a in made(settle_within=0.001).attractors] == pytest.approx(returned(1, 0.001))
    made(within=3)  # which keeps the stored distance
    assert [a.returned for a in jaxnsfd.load_basins(tmp_path).attractors] == pytest.approx(returned(3, 0.001))
    assert json.loads((tmp_path / "summary.json").read_text())["within"] == 3


def test_no_share_returns_where_no_times_are_known():
    model = make_model({"x": "3.8*x*(1 - x)"}, {"x": [0, 1]}, 'kind = "map"')
    assert jaxnsfd.map_basins(model, 50, within=10, settle_within=1e-8).attractors[0].returned is None


@pytest.mark.parametrize("within", [0, -1, np.nan, np.inf, "soon"])
def test_a_time_that_is_not_positive_is_refused(within):
    with pytest.raises(ValueError, match="within"):
        jaxnsfd.map_basins(CUBIC, 8, within=within)
