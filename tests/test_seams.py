"""Where the package meets other libraries, the file system and devices."""

import errno
import fcntl
import os
import subprocess
import sys
import threading
import warnings

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from support import DATA, PAPER_STEP, make_model

import jaxnsfd
from jaxnsfd import InputError
from jaxnsfd.integrate import devices
from jaxnsfd.integrate.loops import packing
from jaxnsfd.quiet import quietly
from jaxnsfd.studies.maps import series

LOGISTIC = jaxnsfd.load_model("logistic")


def command(*arguments, **environment):
    words = [sys.executable, "-m", "jaxnsfd", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, env=os.environ | environment, check=True)


@pytest.mark.parametrize(
    "nested", [jax.jit, jax.checkpoint, lambda f: lambda x: jax.lax.cond(x[0] > 9, jnp.sin, jax.jit(f), x)]
)
def test_functions_that_close_over_other_arrays_are_other_jobs(tmp_path, nested):
    def cubic(threshold):
        roots = np.array([0, threshold, 1])
        return nested(lambda x: -jnp.prod(x[0] - roots)[None])

    def scheme(threshold):
        rates = cubic(threshold)
        return lambda f, x, t, dt: x + dt * (f(x, t) + 0 * rates(x))

    for name, job in {
        "model": lambda a: (jaxnsfd.function_model(cubic(a), ["x"], box={"x": (0, 1)}), "euler"),
        "scheme": lambda a: (LOGISTIC, scheme(a)),
    }.items():
        (first, one), (second, other) = job(0.25), job(0.75)
        jaxnsfd.map_basins(first, 8, scheme=one, dt=0.1, out=tmp_path / name)
        with pytest.raises(InputError, match="different job"):
            jaxnsfd.map_basins(second, 8, scheme=other, dt=0.1, out=tmp_path / name)


def test_an_infinite_slope_does_not_stop_the_clock():
    model = make_model({"m": "-1.5*m^(1/3)"}, {"m": [0, 1]}, start={"m": 1})
    run = jaxnsfd.simulate(model, "nsfd", dt=0.0005, until=2)
    np.testing.assert_allclose(run.states[:, 0], np.maximum(1 - run.times, 0) ** 1.5, atol=0.005)


def test_a_forced_sweep_keeps_the_earlier_maps_until_it_is_whole(tmp_path, monkeypatch):
    def sweep(values, **options):
        return jaxnsfd.sweep(LOGISTIC, "E", values, grid=8, scheme="euler", dt=0.1, out=tmp_path, **options)

    sweep([1, 2])
    for lock in tmp_path.rglob(".lock"):
        lock.unlink()
    (tmp_path / "runs/1.0/notes.txt").write_text("mine")
    summary = (tmp_path / "summary.json").read_text()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(series.Series, "finish", lambda *_: 1 / 0)
        sweep([2, 3], force=True, max_steps=5000)
    assert (tmp_path / "summary.json").read_text() == summary
    assert jaxnsfd.load_basins(tmp_path / "runs/1.0").attractors[0].state == pytest.approx([1])
    assert sweep([2, 3], max_steps=5000).resumed == 16
    assert jaxnsfd.load_basins(tmp_path / "runs/3.0").attractors[0].state == pytest.approx([3])
    assert [path.name for path in (tmp_path / "runs/1.0").iterdir()] == ["notes.txt"]
    assert not (tmp_path / series.REPLACEMENT).exists()


def test_a_quiet_thread_loses_no_other_warning():
    inside, done = threading.Event(), threading.Event()

    def work():
        with quietly():
            warnings.warn("hidden", stacklevel=1)
            inside.set()
            done.wait(10)

    with pytest.warns(UserWarning) as caught:
        (thread := threading.Thread(target=work)).start()
        inside.wait(10)
        warnings.warn("meanwhile", stacklevel=1)
        with quietly():
            done.set()
            thread.join()
        warnings.warn("later", stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["meanwhile", "later"]


def test_a_cut_off_root_costs_no_tile(tmp_path):
    labels = jaxnsfd.map_basins(LOGISTIC, 8, out=tmp_path).labels
    (root := tmp_path / "basins.zarr/zarr.json").write_text(root.read_text()[:40])
    with pytest.raises(InputError, match="different job"):
        jaxnsfd.map_basins(LOGISTIC.replace(parameters={"E": 3}), 8, out=tmp_path)
    with pytest.warns(UserWarning, match="damaged"):
        assert jaxnsfd.map_basins(LOGISTIC, 8, out=tmp_path).resumed == 8
    np.testing.assert_array_equal(jaxnsfd.load_basins(tmp_path).labels, labels)


def test_a_failing_lsoda_prints_nothing_into_the_table():
    lines = command("simulate", DATA / "blow_up.toml", "--start", "x=5", "--until", 50).stdout.splitlines()
    assert np.loadtxt(lines[1:], delimiter=",").shape[1] == 2


def test_the_second_process_draws_what_the_command_itself_would(tmp_path, cli):
    arguments = "basins", "toggle_switch", "--grid", 16, "--picture", "svg", "--out"
    command(*arguments, tmp_path / "forked")
    cli(*arguments, tmp_path / "alone")
    assert (tmp_path / "forked/basins.png").read_bytes() == (tmp_path / "alone/basins.png").read_bytes()
    assert b"Starts end at" in (tmp_path / "forked/basins.svg").read_bytes()


def test_the_users_matplotlib_settings_lose_no_picture(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    arguments = "basins", "logistic", "--grid", 8, "--out", tmp_path / "out"
    command(*arguments, MATPLOTLIBRC=str(tmp_path / "matplotlibrc"), MPLBACKEND="no_such_backend")
    assert (tmp_path / "out/basins.png").stat().st_size > 5000
    with matplotlib.rc_context({"text.usetex": True}):
        ax = jaxnsfd.plot_basins(jaxnsfd.load_basins(tmp_path / "out"))
    assert not any(text.get_usetex() for text in ax.get_legend().get_texts())


@pytest.mark.parametrize("room", [4096, 0])
def test_a_device_that_runs_out_of_memory_gets_smaller_blocks(monkeypatch, room):
    monkeypatch.setenv("JAXNSFD_COMPILER", "xla")
    model, call = jaxnsfd.load_model("mutualism"), packing._call
    expected = jaxnsfd.map_basins(model, 100, **PAPER_STEP).labels

    def limited(run, limits, layout, lanes):
        if layout.lanes * layout.blocks > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(run, limits, layout, lanes)

    monkeypatch.setattr(packing, "_call", limited)
    monkeypatch.setattr(devices._Memory, "divisor", 1)
    if room:
        np.testing.assert_array_equal(jaxnsfd.map_basins(model, 100, **PAPER_STEP).labels, expected)
    else:
        with pytest.raises(InputError, match=r"out of memory.*--device cpu"):
            jaxnsfd.map_basins(model, 100, **PAPER_STEP)


def test_a_file_system_with_no_locks_is_named(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(InputError, match=r"cannot lock.*local disk"):
        jaxnsfd.map_basins(LOGISTIC, 8, out=tmp_path)


def test_a_gpu_plugin_that_fails_to_start_is_not_called_missing(monkeypatch):
    def fail(**_):
        raise RuntimeError("Unable to initialize backend 'cuda': the driver is too old")

    monkeypatch.setattr(jax, "local_devices", fail)
    with pytest.raises(InputError, match=r"too old.*driver 580"):
        devices.devices_named("gpu")


def test_describing_a_large_model_compiles_nothing(compilations):
    equations = {f"x{i}": f"x{(i - 1) % 200} - x{i}" for i in range(200)}
    assert len(jaxnsfd.describe(make_model(equations, start=dict.fromkeys(equations, 0) | {"x0": 1})).totals) == 1
    assert not compilations


def test_a_velocity_is_not_said_to_go_negative():
    basins = jaxnsfd.map_basins(
        make_model({"x": "v", "v": "-x - v"}, {"x": [-1, 1], "v": [0, 1]}), 8, scheme="rk4", dt=0.1
    )
    assert basins.went_negative > 0 and "went negative" not in str(basins)
    assert "8 starts went negative" in str(
        jaxnsfd.map_basins(make_model({"x": "-x"}, {"x": [0, 1]}), 8, scheme="euler", dt=1.5)
    )
