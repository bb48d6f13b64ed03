"""Sweeps over uncertain parameters, on models whose basins have closed forms."""

import json

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from support import assert_parted_at, grid_of, labels_by_end, make_model, toml_text

import jaxnsfd
from jaxnsfd.basins.batches import Batches

CUSP = make_model({"x": "c*(a + b*x - x^3)"}, {"x": [-3, 3]}, parameters={"a": 0, "b": 1, "c": 1})
WELLS = {"equations": {"x": "r*(x - a)*(1 - x^2)"}, "box": {"x": [-2, 2]}, "parameters": {"a": 0, "r": 1}}
DRAW = {"a": "uniform:-0.8:0.8", "r": "loguniform:0.01:100"}
WORDS = [word for name, text in DRAW.items() for word in ("--draw", f"{name}={text}")]


@pytest.fixture
def wells(tmp_path):
    (path := tmp_path / "wells.toml").write_text(toml_text(**WELLS))
    return path


def assert_parted_at_a(sweep):
    assert_parted_at(sweep, sweep.values[:, 0])


def test_the_census_of_a_cusp_over_eight_decades_of_time_and_why_its_states_have_no_shares(alone):
    draw = {"a": "uniform:-1:1", "b": "uniform:-1:1.5", "c": "loguniform:1e-4:1e4"}
    sweep = jaxnsfd.sweep(CUSP, draw=draw, draws=400, grid=64)
    for (a, b, _), run in zip(sweep.values, sweep.runs):
        roots = np.sort([x.real for x in np.roots([-1, 0, b, a]) if not x.imag])
        ends = np.where(grid_of(run) < np.median(roots), roots[0], roots[-1])
        np.testing.assert_array_equal(run.labels, labels_by_end(run, ends, 1e-9))
    bistable = 27 * sweep.values[:, 0] ** 2 < 4 * sweep.values[:, 1] ** 3
    np.testing.assert_array_equal(sweep.counts, 1 + bistable)
    row, exact = sweep.census[1], stats.binomtest(int(bistable.sum()), 400).proportion_ci()
    assert (row.attractors, row.count, row.interval) == (2, bistable.sum(), pytest.approx(tuple(exact)))
    assert row.kinds[0].kinds == ("equilibrium",) * 2
    assert not sweep.shares and "[outcomes]" in str(sweep) and not alone


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(-8, 8), st.sampled_from([1e-3, 1, 50])), min_size=1, max_size=6))
def test_any_table_even_with_repeated_rows_gets_the_basins_of_its_rows(rows):
    a, r = np.array(rows, float).T
    sweep = jaxnsfd.sweep(make_model(**WELLS), parameters={"a": a / 10, "r": r}, grid=40)
    assert_parted_at_a(sweep)
    assert sweep.shares[0].by_draw == pytest.approx(0.5 + a / 40)


def test_an_outcome_in_a_box_that_follows_a_parameter(alone):
    equations, parameters = {"x": "r*x*(x - a)*(1 - x/K)"}, {"a": 0.2, "K": 1, "r": 1}
    model = make_model(equations, {"x": [0, "K"]}, parameters=parameters, outcomes={"extinct": "x < 0.01"})
    draw = {"a": "uniform:0.1:0.5", "K": stats.triang(0.5, 1, 1), "r": "lognormal:0:1"}
    sweep = jaxnsfd.sweep(model, draw=draw, draws=64, grid=50)
    a, capacity, _ = sweep.values.T
    shares = ((np.arange(50) + 0.5) / 50 < (a / capacity)[:, None]).mean(axis=1)
    (extinct,) = sweep.shares
    assert (extinct.name, extinct.mean) == ("extinct", pytest.approx(shares.mean()))
    assert extinct.range == pytest.approx(np.quantile(shares, [0.025, 0.975]))
    assert [*extinct.sensitivity.values()] == pytest.approx([stats.spearmanr(shares, x)[0] for x in sweep.values.T])
    assert sweep.runs[5].box["x"] == pytest.approx((0, capacity[5])) and not alone


@pytest.mark.parametrize("a", [0.96, 0.98, 0.99])
def test_a_start_that_lingers_in_one_outcome_before_it_leaves_for_the_other(a):
    model = make_model({"x": "x*(x - a)*(1 - x)"}, {"x": [0, 1]}, parameters={"a": a}, outcomes={"high": "x > 0.5"})
    drawn = jaxnsfd.sweep(model, parameters={"a": [0.3, a, 0.6]}, grid=4096).runs[1]
    for run in jaxnsfd.map_basins(model, 4096), drawn:
        np.testing.assert_array_equal(run.labels == 0, grid_of(run)[0] > a)


def test_the_fastest_sample_is_not_thrown_into_the_other_outcome():
    outcomes, draw = {"low": "x < 0.01", "high": "x > 0.99"}, {"a": "uniform:0.05:0.95", "k": "loguniform:0.01:100"}
    model = make_model({"x": "k*x*(x - a)*(1 - x)"}, {"x": [0, 1.5]}, parameters={"a": 0.5, "k": 1}, outcomes=outcomes)
    sweep = jaxnsfd.sweep(model, draw=draw, draws=128, samples=512)
    for (a, _), run in zip(sweep.values, sweep.runs):
        np.testing.assert_array_equal(run.labels, run.coordinates["x"] > a)


@pytest.mark.parametrize(("rate", "box"), [("sqrt(a) - x", [0, 3]), ("1 - x", [0, "a"])])
def test_undefined_draws_are_listed_and_count_in_no_share(rate, box):
    sweep = jaxnsfd.sweep(make_model({"x": rate}, {"x": box}, parameters={"a": 1}), parameters={"a": [-1, 4, -2, 1, 2]})
    assert [(x.draw, x.values) for x in sweep.undefined] == [(0, (-1,)), (2, (-2,))]
    assert sweep.counts.tolist() == [-1, 1, -1, 1, 1] and (sweep.census[0].share, sweep.shares[0].mean) == (1, 1)
    assert (sweep.runs[0].labels == jaxnsfd.NON_FINITE).all() and "undefined at 2 of the draws" in str(sweep)
    json.dumps(sweep.summary(), allow_nan=False)


def test_the_measures_of_resilience_come_with_each_draw():
    """The share that is back in time starts within 0.01·exp(k·T) of 0, as a share of the box."""
    decay = make_model({"x": "-k*x"}, {"x": [0, 1]}, parameters={"k": 1})
    sweep = jaxnsfd.sweep(decay, draw={"k": "uniform:1:2"}, draws=16, grid=500, within=2)
    returned = [run.attractors[0].returned for run in sweep.runs]
    assert returned == pytest.approx(0.01 * np.exp(2 * sweep.values[:, 0]), abs=0.002)
    assert sweep.shares[0].measures["return_time"].median == pytest.approx(np.median(1 / sweep.values))
    shear = make_model({"x": "-x + k*y", "y": "-y"}, dict.fromkeys("xy", (-1, 1)), parameters={"k": 1})
    for k, run in zip([1, 4, 10], jaxnsfd.sweep(shear, parameters={"k": [1, 4, 10]}, grid=4).runs):
        (found,), time = run.attractors, np.sqrt(max(0, 1 - 4 / k**2))
        most = np.exp(-time) * (k * time / 2 + np.hypot(1, k * time / 2))
        expected = pytest.approx((k / 2 - 1, time, most), abs=1e-5)
        assert (found.reactivity, found.amplification_time, found.max_amplification) == expected


def test_labels_are_matched_across_batches_and_open_in_xarray(cli, wells, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxnsfd.studies.sweeps.members.MEMBERS_IN_A_BATCH", 40)
    summary = cli("sweep", wells, *WORDS, "--draws", 100, "--grid", 32, "--out", tmp_path / "out", "--json").json
    store = xarray.open_zarr(tmp_path / "out" / "sweep.zarr", mask_and_scale=False).load()
    assert store["a"].values.tolist() == [run["values"][0] for run in summary["runs"]]
    np.testing.assert_array_equal(store["label"], (store["a"] < store["x"]).transpose("draw", "x"))
    np.testing.assert_allclose(store["share"].sel(attractor=1), (store["a"] < store["x"]).mean("x"))
    assert (store["attractors"] == 2).all() and (tmp_path / "out" / "sweep.png").exists()
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())


def test_a_stopped_sweep_goes_on_and_other_draws_need_force(cli, wells, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxnsfd.basins.starts.batch.LARGEST_TILE", 2**9)
    words, batch = ("sweep", wells, *WORDS, "--draws", 64, "--grid", 32, "--json"), Batches._batch

    def stopping(self, tile):
        if tile.number == 3:
            raise KeyboardInterrupt
        return batch(self, tile)

    with monkeypatch.context() as patch:
        patch.setattr(Batches, "_batch", stopping)
        cli(*words, "--out", tmp_path / "out", status=130)
    resumed = cli(*words, "--out", tmp_path / "out").json
    assert 0 < resumed.pop("resumed") < 64 * 32 and resumed == cli(*words).json
    assert "--force" in cli(*words, "--seed", 1, "--out", tmp_path / "out", status=2).err


def test_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, cluster.get_client() as client:
        assert_parted_at_a(jaxnsfd.sweep(make_model(**WELLS), draw=DRAW, draws=32, grid=32, scheduler=client))


def test_as_on_a_gpu(by_xla, as_on_a_gpu):
    with by_xla(), as_on_a_gpu():
        assert_parted_at_a(jaxnsfd.sweep(make_model(**WELLS), draw=DRAW, draws=16, grid=32, rtol=1e-6))


def test_a_share_is_drawn_against_the_parameter_that_it_depends_on():
    sweep = jaxnsfd.sweep(make_model(**WELLS), draw=dict(reversed(DRAW.items())), draws=64, grid=32)
    assert jaxnsfd.plot_sweep(sweep, Figure().subplots(), label=0).get_xlabel() == "a"
    assert [bar.get_width() for bar in jaxnsfd.plot_sweep(sweep, Figure().subplots()).patches] == [100]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--draw", "a=uniform:0:1", "--vary", "r=1,2"], "either values"),
        (["--draw", "a=uniform:0:1", "--draws", 10**6, "--grid", 10**4], "fewer --draws"),
        (["--draws", 10], "nothing to draw"),
        (["--draw", "z=uniform:0:1"], "unknown parameter"),
    ],
)
def test_bad_sweeps_are_named(cli, wells, words, said):
    assert said in cli("sweep", wells, *words, status=2).err
