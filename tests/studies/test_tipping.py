"""Expected values are closed forms, their quadratures, or runs of SciPy's solvers."""

import json

import numpy as np
import pytest
import xarray
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.stats import invgauss
from support import make_model, toml_text

import jaxnsfd
from jaxnsfd import InputError, SolverWarning
from jaxnsfd.studies.tipping import constants

TABLES = {"parameters": {"s": 0.5}, "noise": {"x": "s"}, "start": {"x": -1}}
WELLS = make_model({"x": "x - x^3"}, {"x": [-2, 2]}, **TABLES)
WALK = make_model({"x": "v"}, {"x": [0, 1]}, parameters={"v": 0}, noise={"x": 1}, start={"x": 0.25})
SIDES = ["x <= 0", "x >= 1"]


def time_to(barrier, s):
    def density(x):
        return np.exp((x**2 - x**4 / 2) / s**2)

    return 2 / s**2 * quad(lambda y: quad(density, -3, y, points=[-1])[0] / density(y), -1, barrier)[0]


def ramped(shift, **parameters):
    return make_model({"x": f"(x + {shift})^2 - 1"}, {"x": [-5, 2]}, parameters=parameters, start={"x": -1})


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(constants, "PILOT_WORK", 2**22)
    monkeypatch.setattr(constants, "USUAL_WORK", 2**22)


def test_the_targets_are_the_other_attractors():
    result = jaxnsfd.tipping(WELLS)
    (target,) = result.targets
    assert target.state == pytest.approx([1]) and target.probability == 1 and result.step_check.agrees
    assert result.mean_time == pytest.approx(time_to(1 - 4 * target.radius, 0.5), rel=0.02)
    assert len(jaxnsfd.plot_tipping(result).axes) == 2


@pytest.mark.filterwarnings("ignore:the results at dt")  # the mean time needs shorter steps than the chance
def test_a_crossing_between_two_steps_counts():
    (target,) = jaxnsfd.tipping(WALK.replace(parameters={"v": 1}), "x > 1.25", within=1, dt=0.25, paths=10**5).targets
    assert target.probability == pytest.approx(invgauss(1).cdf(1), abs=0.005)


def test_a_step_that_is_too_long_is_reported():
    with pytest.warns(SolverWarning, match="smaller --dt"):
        assert not jaxnsfd.tipping(WALK, SIDES, dt=1).step_check.agrees


def test_the_time_to_leave_a_disc():
    plane = make_model({"x": "0", "y": "0"}, noise={"x": 1, "y": 1}, start={"x": 0, "y": 0})
    assert jaxnsfd.tipping(plane, "x^2 + y^2 > 1").mean_time == pytest.approx(0.5, rel=0.02)


def test_a_condition_on_a_network():
    ring = make_model({"x": "1 + sum_neighbours(other(x) - x)"}, network={"ring": 20}, noise={"x": 3}, start={"x": 0})
    assert jaxnsfd.tipping(ring, "mean_nodes(x) > 2", paths=10_000).mean_time == pytest.approx(2, rel=0.025)


def test_paths_that_never_arrive_are_not_dropped(brief):
    with pytest.warns(SolverWarning, match="had not arrived"):
        result = jaxnsfd.tipping(WALK.replace(parameters={"v": -1}), "x > 1.25", paths=4000)
    assert result.targets[0].probability == pytest.approx(np.exp(-2), abs=0.02)
    assert result.mean_time is None and result.mean_time_interval[0] > 0.8 * result.within


def test_paths_that_blow_up_are_counted_apart():
    model = make_model({"x": "x^3"}, noise={"x": 1}, start={"x": 0})
    with pytest.warns(SolverWarning, match="blew up"):
        result = jaxnsfd.tipping(model, "x < -1", paths=10_000)
    below, above = (quad(lambda x: np.exp(-(x**4) / 2), *bounds)[0] for bounds in ((-1, 0), (0, 5)))
    assert result.diverged / result.paths == pytest.approx(below / (below + above), abs=0.02)


@pytest.mark.parametrize("seeds", [12, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("s", "method"), [(0.5, "direct"), (0.18, "forward_flux")])
def test_the_intervals_hold_as_often_as_they_claim(brief, s, method, seeds):
    model, exact = WELLS.replace(parameters={"s": s}), time_to(0.5, s)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(constants, "SHOWN_POINTS", 2)
        runs = [jaxnsfd.tipping(model, "x > 0.5", paths=4096, seed=seed) for seed in range(seeds)]
    assert {run.method for run in runs} == {method}
    missed = sum(not low <= exact <= high for low, high in (run.mean_time_interval for run in runs))
    assert missed <= 0.05 * seeds + 3 * (0.05 * seeds) ** 0.5
    assert all(high < 1.8 * low for low, high in (run.mean_time_interval for run in runs))


def test_a_slow_drift_is_not_taken_for_a_rare_event(brief):
    model = make_model({"x": "x - x^3 + y", "y": "1e-5"}, noise={"x": 0.15}, start={"x": -1, "y": 0})
    with pytest.warns(SolverWarning, match="had not arrived"):
        result = jaxnsfd.tipping(model, "x > 0")
    assert result.method == "direct" and result.mean_time_interval[0] < 0.385 / 1e-5  # by then the well is gone


def test_a_rare_event_within_a_long_time(brief):
    (target,) = jaxnsfd.tipping(WELLS.replace(parameters={"s": 0.18}), "x > 0.5", within=1e6).targets
    assert target.probability == pytest.approx(-np.expm1(-1e6 / time_to(0.5, 0.18)), rel=0.15)


def test_a_grid_is_stored_and_resumes_with_the_same_chances(tmp_path):
    first = jaxnsfd.tipping(WALK, SIDES, grid=10, paths=4000, out=tmp_path)
    store = xarray.open_zarr(tmp_path / "tipping.zarr")
    np.testing.assert_allclose(store["probability"].isel(target=1), store["x"], atol=0.03)
    np.testing.assert_allclose(store["mean_time"], store["x"] * (1 - store["x"]), atol=0.015)
    (kept, lost, *_) = sorted(path for path in (tmp_path / "tipping.parts/label/c").rglob("*") if path.is_file())
    written = kept.stat().st_mtime_ns
    lost.write_bytes(b"damaged")
    np.testing.assert_array_equal(
        jaxnsfd.tipping(WALK, SIDES, grid=10, paths=4000, out=tmp_path).probability, first.probability
    )
    assert kept.stat().st_mtime_ns == written
    with pytest.raises(InputError, match="force"):
        jaxnsfd.tipping(WALK, SIDES, grid=4, out=tmp_path)
    jaxnsfd.tipping(WALK, SIDES, grid=4, out=tmp_path, force=True)
    assert xarray.open_zarr(tmp_path / "tipping.zarr").sizes == {"x": 4, "target": 2}


def test_a_cluster_gives_the_same_chances():
    from distributed import Client, LocalCluster

    options = {"grid": 6, "paths": 3000, "dt": 2**-8}
    with (
        LocalCluster(processes=False, n_workers=2, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        theirs = jaxnsfd.tipping(WALK, SIDES, **options, scheduler=client)
    np.testing.assert_array_equal(theirs.probability, jaxnsfd.tipping(WALK, SIDES, **options).probability)


def test_the_command_draws_a_plane_of_chances(tmp_path, cli):
    text = toml_text({"x": "x - x^3", "y": "-y"}, dict.fromkeys("xy", (-2, 2)), noise={"x": 0.4})
    (path := tmp_path / "plane.toml").write_text(text)
    cli("tipping", path, "--grid", 4, "--paths", 200, "--out", tmp_path / "out")
    targets = json.loads((tmp_path / "out/summary.json").read_text())["targets"]
    assert [x["probability"] for x in targets] == pytest.approx([0.5, 0.5], abs=0.03)
    assert (tmp_path / "out/tipping.png").stat().st_size > 10_000


def test_the_critical_rate_of_a_smooth_ramp():
    result = jaxnsfd.find_critical_values(ramped("1.5*(1 + tanh(1.5*r*t - 12))", r=1), {"r": (0.5, 4)})
    (found,) = result.critical
    assert found.value == pytest.approx(4 / 3, rel=1e-5) and found.above.kind == "diverged"
    assert len(jaxnsfd.plot_tipping(result).axes[0].lines) == 2


def test_the_critical_size_of_a_ramp_whose_attractors_move_with_it():
    def end(size):
        def rates(t, x):
            return (y := x - size * (1 - np.exp(-5 * t))) - y**3

        return solve_ivp(rates, (0, 8), [1.0], rtol=1e-11, atol=1e-12).y[0, -1] - size

    equations, shifted = {"x": "y - y^3"}, {"y": "x - size*(1 - exp(-5*t))"}
    model = make_model(equations, {"x": [-2, 5]}, parameters={"size": 1}, definitions=shifted, start={"x": 1})
    found = jaxnsfd.find_critical_values(model, {"size": (0.2, 3)}).critical
    assert [x.value for x in found] == pytest.approx([brentq(end, 0.2, 3)], rel=1e-5)


@pytest.mark.parametrize(("rate", "diverged"), [(1, 10), (2, 70)])
def test_starts_that_a_ramp_sends_to_infinity(rate, diverged):
    basins = jaxnsfd.map_basins(ramped("1.5*(1 + tanh(1.5*r*t - 12))", r=rate), 70)
    assert (basins.diverged, basins.verdict) == (diverged, "confirmed")


def test_a_narrow_late_pulse_is_not_missed():
    model = make_model({"x": "x - x^3 + 300*exp(-((t - 500)/0.01)^2)"}, {"x": [-2, 2]})
    basins = jaxnsfd.map_basins(model, 20)
    assert [x.state[0] for x in basins.attractors if x.count] == pytest.approx([1]) and basins.verdict == "confirmed"


def test_a_ramp_in_a_function():
    model = jaxnsfd.function_model(lambda x, p, t: 2 / (1 + 2.0**-t) - x, ["x"], box={"x": (0, 3)})
    assert [x.state[0] for x in jaxnsfd.map_basins(model, 8).attractors] == pytest.approx([2])


@pytest.mark.parametrize("forcing", ["sin(t)", "t", "log(1 + t)"])
def test_a_change_that_never_levels_off_is_refused(forcing):
    with pytest.raises(InputError, match="levels off"):
        jaxnsfd.map_basins(make_model({"x": f"{forcing} - x"}, {"x": [0, 1]}), 8)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (jaxnsfd.load_model("logistic"), {}, r"no noise.*\[noise\]"),
        (make_model({"x": "-x"}, {"x": [-1, 1]}, **TABLES), {}, "one attractor.*--to"),
        (WELLS, {"to": "y > 0"}, '"y"'),
        (WELLS, {"to": "s > 0"}, "names no variable"),
        (WELLS, {"to": "x == 1"}, "no inequality"),
        (WELLS, {"to": "x < 0"}, "already at a target"),
        (WELLS, {"to": "x > 0", "within": 0}, "within"),
        (WELLS, {"to": "x > 0", "paths": 10**12}, "paths"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(InputError, match=words):
        jaxnsfd.tipping(model, **options)


@pytest.mark.slow
def test_the_intervals_allow_for_the_bias_of_a_first_order_step():
    """The time in which a logistic population dies out, from the quadrature of its backward equation."""
    model = make_model({"x": "x*(1 - x/20)"}, noise={"x": "sqrt(x)"}, start={"x": 20})

    def inner(y):
        return quad(lambda z: 2 / z * np.exp(2 * (z - y) - (z**2 - y**2) / 20), y, 90, limit=200)[0]

    exact = quad(inner, 0, 20, limit=200)[0]
    intervals = [jaxnsfd.tipping(model, "x <= 0", seed=seed).mean_time_interval for seed in range(12)]
    assert sum(not low <= exact <= high for low, high in intervals) <= 2
