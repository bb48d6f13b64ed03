import shutil

import numpy as np
import pytest
import xarray
import zarr
from matplotlib.figure import Figure
from support import grid_of, labels_by_end, make_model, plain_rk4, toml_text

import jaxnsfd
from jaxnsfd.basins.batches import Batches

CUSP = {"equations": {"x": "a + b*x - x^3"}, "box": {"x": [-3, 3]}, "parameters": {"a": 0, "b": 1}}
A, B = np.linspace(-0.95, 0.95, 10), np.linspace(-0.45, 1.95, 9)


@pytest.fixture
def cusp(tmp_path):
    (path := tmp_path / "cusp.toml").write_text(toml_text(**CUSP))
    return path


def test_every_label_of_the_cusp_is_right_and_names_one_sheet(cusp, alone):
    sweep = jaxnsfd.sweep(jaxnsfd.load_model(cusp), ["a", "b"], [A[::-1], B], grid=200)
    assert sweep.values[:2] == ((0.95, -0.45), (0.95, B[1])) and not alone
    for (a, b), run in zip(sweep.values, sweep.runs):
        roots = np.sort([x.real for x in np.roots([-1, 0, b, a]) if not x.imag])
        ends = np.where(grid_of(run) < np.median(roots), roots[0], roots[-1])
        np.testing.assert_array_equal(run.labels, labels_by_end(run, ends, 1e-9))
        assert [e.state[0] for e in run.equilibria] == pytest.approx(roots)
        assert all(x.label == (x.state[0] > 0) for x in run.attractors if b > 0.5)
        assert [x.return_time for x in run.attractors] == pytest.approx(1 / (3 * roots[::2] ** 2 - b))
    assert sorted(map(len, sweep.regimes())) == [1, 1, 2]
    assert sum(run.witness.checked for run in sweep.runs) == sum(run.witness.agreed for run in sweep.runs) > 0


@pytest.mark.slow
def test_a_basin_between_the_starts_is_pointed_out_and_decades_get_a_logarithmic_axis(cusp):
    """At a = 0 the two stable states ±√b are parted at 0, where no start lies on one side."""
    model = jaxnsfd.load_model(cusp, box={"x": (-0.5, 3)})
    sweep = jaxnsfd.sweep(model, ["a", "b"], [[-1e-5, 0, 1e-5], [0.01, 0.1, 1]], grid=2)
    assert "In 6 of the maps, first at (a, b) = (-1e-05, 0.01)" in str(sweep)  # −√1 is outside the box
    ax = jaxnsfd.plot_sweep(sweep, Figure().subplots())
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert ax.get_ylim() == pytest.approx((10**-2.5, 10**0.5))


def test_an_equilibrium_of_a_narrow_band_has_one_label():
    model = make_model({"x": "x*(0.1 - (a - b)^2 - (x - 1 - a/10)^2)"}, {"x": [0, 2]}, parameters={"a": 0, "b": 0})
    sweep = jaxnsfd.sweep(model, ["a", "b"], [[0, 1, 2]] * 2, grid=16, scheme="euler", dt=0.1)
    assert [len(run.attractors) for run in sweep.runs] == (1 + np.eye(3)).ravel().tolist()
    assert list(sweep.shares()) == [0, 1]


@pytest.mark.slow
def test_equilibria_that_exchange_their_stability_keep_their_own_labels():
    model = make_model({"x": "(x - c)*(a - b + c - x)"}, {"x": [0.4, 2]}, parameters=dict.fromkeys("abc", 0))
    for c, values in (0, np.linspace(-0.3, 0.3, 8)), (0.3, np.linspace(-0.3, 0.3, 8)), (0, [-0.01, 0, 0.01]):
        sweep = jaxnsfd.sweep(model.replace(parameters={"c": c}), ["a", "b"], [values, [0, 0.004]], grid=4)
        sides = {(a > b, x.label) for (a, b), run in zip(sweep.values, sweep.runs) if a != b for x in run.attractors}
        assert sides == {(False, 0), (True, 1)}
    wide = model.replace(box={"x": (0, 1e6)})  # beside which the two lie close together all the way
    assert list(jaxnsfd.sweep(wide, ["a", "b"], [[10, 50, 200], [0, 1]], grid=4).shares()) == [0]


def test_cycles_are_found_together_with_the_equilibrium_inside_them(alone):
    growth = "(a + 2*(x^2 + y^2) - (x^2 + y^2)^2)"  # cycles at r² = 1 ± √(1 + a), of which the outer is stable
    equations = {"x": f"{growth}*x - w*y", "y": f"{growth}*y + w*x"}
    model = make_model(equations, dict.fromkeys("xy", (-1.5, 1.5)), parameters={"a": 0, "w": 1})
    sweep = jaxnsfd.sweep(model, ["a", "w"], [[-1.2, -0.7, -0.3, 0.2], [1, 2, 3]], grid=16)
    for (a, w), run in zip(sweep.values, sweep.runs):
        inner = 1 - np.sqrt(1 + a) if a > -1 else np.inf
        np.testing.assert_array_equal(run.labels, (grid_of(run) ** 2).sum(axis=0) > inner)
        for cycle in (x for x in run.attractors if x.label == 1):
            assert [cycle.period, (cycle.state**2).sum()] == pytest.approx([2 * np.pi / w, 2 - inner], rel=1e-4)
    assert not alone


def test_a_given_step_reports_that_step_and_starts_on_a_saddle_stay_undecided(alone):
    values = [3.0, 5.0]
    sweep = jaxnsfd.sweep(jaxnsfd.load_model("toggle_switch"), ["alpha1", "alpha2"], [values] * 2, scheme="rk4", dt=0.8)
    for (first, second), run in zip(sweep.values, sweep.runs):
        ends = plain_rk4(
            lambda t, u, v, a=first, b=second: [a / (1 + v**2) - u, b / (1 + u**2) - v], grid_of(run), 0.8, 300
        )
        np.testing.assert_array_equal(run.labels, labels_by_end(run, ends))
        assert run.undecided == 64 * (first == second) == 64 * any("saddle" in hint for hint in run.hints)
    assert not alone


@pytest.mark.parametrize("shares", [True, False])
def test_a_cycle_has_one_label_whether_its_maps_are_shared_or_made_alone(alone, tmp_path, monkeypatch, shares):
    monkeypatch.setattr("jaxnsfd.studies.sweeps.members.MOST_SHARED", 64 * shares)
    model = make_model({"x": "r*s*x*(1 - x)"}, {"x": [0, 1]}, 'kind = "map"', parameters={"r": 1, "s": 1})
    options = {"samples": 64, "out": tmp_path}
    sweep = jaxnsfd.sweep(model, ["r", "s"], [[2.5, 3.2, 3.3], [1, 1.01]], **options)
    assert [[(a.label, a.period) for a in run.attractors] for run in sweep.runs] == [[(0, None)]] * 2 + [[(1, 2)]] * 4
    again = jaxnsfd.sweep(model, ["r", "s"], [[2.5, 3.2, 3.3], [1, 1.01]], **options)
    assert len(alone) == 2 * 6 * (not shares) and again.resumed == 6 * 64
    assert again.summary() == sweep.summary() | {"resumed": 6 * 64}
    assert xarray.open_zarr(tmp_path / "sweep.zarr")["label"].dims == ("r", "s", "sample")


def test_a_stopped_sweep_goes_on_and_another_needs_force(cli, cusp, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxnsfd.basins.starts.batch.LARGEST_TILE", 2**14)
    out, batch = tmp_path / "out", Batches._batch
    arguments = "sweep", cusp, "--vary", "a=-0.95:0.95:10", "--vary", "b=-0.45:1.95:9", "--out", out, "--json"

    def stopping(self, tile):
        if tile.number == 2:
            raise KeyboardInterrupt
        return batch(self, tile)

    with monkeypatch.context() as patch:
        patch.setattr(Batches, "_batch", stopping)
        cli(*arguments, status=130)
    first, _ = sorted((out / "sweep.parts/shared/label/c").glob("*/0"))
    first.write_bytes(first.read_bytes()[:-9])
    summary = cli(*arguments).json
    assert (
        summary["parameters"] == ["a", "b"] and summary["resumed"] == zarr.open_array(first.parents[2]).chunks[0] * 1024
    )
    store = xarray.open_zarr(out / "sweep.zarr", mask_and_scale=False)
    np.testing.assert_array_equal(
        store["label"].sel(a=0.95, b=1.95), store["x"] > np.median(np.roots([-1, 0, 1.95, 0.95]))
    )
    shutil.copy(out / "sweep.png", out / "mine.png")
    assert "--force" in cli(*arguments, "--grid", 8, status=2).err
    cli(*arguments, "--grid", 8, "--force")
    assert xarray.open_zarr(out / "sweep.zarr")["label"].shape == (10, 9, 8) and (out / "mine.png").exists()


@pytest.mark.parametrize(
    ("varied", "words"),
    [
        (["a=0,1", "b=0,1", "c=0,1"], "one parameter or two"),
        (["a=0,1", "a=2,3"], "varied twice"),
        (["a=0,1,b=0,1"], "once for each parameter"),
        (["a=0,1", "c=0,1"], "unknown parameter"),
        (["a=0:1:1000", "b=0:1:1000"], "past the limit"),
    ],
)
def test_bad_sweeps_are_named(cli, cusp, varied, words):
    assert words in cli("sweep", cusp, *(word for text in varied for word in ("--vary", text)), status=2).err


def test_the_share_of_each_basin_that_tips(cusp):
    sweep = jaxnsfd.sweep(
        jaxnsfd.load_model(cusp), "a", [0, 0.375, 1], grid=600
    )  # parted at 0, at −0.5, and not at all
    assert sweep.tipping(1) == pytest.approx({(0, 0): 5 / 6, (0, 1): 1 / 6, (1, 1): 1})
    assert sweep.tipping(0, before=2) == pytest.approx({(1, 0): 0.5, (1, 1): 0.5})
    first, _, last = sweep.summary()["runs"]
    assert "tipping" not in first and last["tipping"] == [{"from": n, "to": 1, "share": 1} for n in (0, 1)]
    assert "41.67%" in str(sweep).splitlines()[5]
