"""The same labels, however the work is cut up, interrupted or spread."""

import errno
import importlib
import os
import signal
import socket
import subprocess
import sys
import time
import zlib

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import PAPER_STEP, make_model

import jaxnsfd
from jaxnsfd import InputError
from jaxnsfd.jobs import cluster, journal, labels, ledger

MODEL = jaxnsfd.load_model("mutualism")
COMMAND = [sys.executable, "-m", "jaxnsfd", "basins", "mutualism", *(f"--{k}={v}" for k, v in PAPER_STEP.items())]


def job(grid=701, **options):
    return jaxnsfd.map_basins(MODEL, grid, **PAPER_STEP, **options)


@pytest.fixture(scope="module")
def plain():
    return job().labels


@pytest.fixture
def after_tiles(monkeypatch):
    """Calls a function once so many tiles have been stored."""

    def arrange(count, action):
        put, seen = journal.Journal.put, []

        def counted(*arguments):
            put(*arguments)
            seen.append(None)
            if len(seen) == count:
                action()

        monkeypatch.setattr(journal.Journal, "put", counted)

    return arrange


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_keeps_the_tiles_and_a_torn_one_is_run_again(tmp_path, plain, after_tiles):
    after_tiles(3, fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        job(out=tmp_path)
    chunks = tmp_path / "basins.unfinished" / "label"
    (chunks / "c/0/2").write_bytes((chunks / "c/0/2").read_bytes()[:-3])
    with (chunks / "journal.jsonl").open("ab") as file:
        file.write(b'\n0badc0de {"plan": "')
    basins = job(out=tmp_path)
    np.testing.assert_array_equal(basins.labels, plain)
    assert basins.resumed == 2 * 256**2 and sum(a.count for a in basins.attractors) == 701**2


def test_a_job_that_an_earlier_release_began_is_refused_untouched_until_forced(tmp_path, plain, after_tiles):
    after_tiles(3, fill_the_disk)
    with pytest.raises(InputError):
        job(out=tmp_path)
    line = b'{"plan": "0", "tile": 0, "tally": {"counts": [0], "went_negative": 0, "checked": 0}, "checksum": 0}'
    (tmp_path / "basins.unfinished/label/journal.jsonl").write_bytes(b"%08x %s" % (zlib.crc32(line), line))

    def contents():
        return {path: path.read_bytes() for path in (tmp_path / "basins.unfinished").rglob("*") if path.is_file()}

    before = contents()
    with pytest.raises(InputError, match=r"another release.*--force"):
        job(out=tmp_path)
    assert contents() == before
    np.testing.assert_array_equal(job(out=tmp_path, force=True).labels, plain)


def test_a_job_resumes_under_the_mapper_that_a_late_attractor_gave(tmp_path, after_tiles):
    model = make_model({"x": "-(x + 1)*(x - 1e-5)*(x - 1.5)"}, {"x": [0, 1]})
    after_tiles(2, fill_the_disk)
    with pytest.raises(InputError):
        jaxnsfd.map_basins(model, 300_000, out=tmp_path)
    basins = jaxnsfd.map_basins(model, 300_000, out=tmp_path)
    assert ([a.count for a in basins.attractors], basins.resumed) == ([3, 299_997], 2 * 2**16)


@pytest.mark.parametrize("damage", [os.remove, lambda path: path.write_bytes(b"rot")])
def test_a_damaged_store_is_refused_and_then_mended(tmp_path, plain, damage):
    job(out=tmp_path)
    damage(tmp_path / "basins.zarr/label/c/2/2")
    with pytest.raises(InputError, match="damaged"):
        jaxnsfd.load_basins(tmp_path)
    with pytest.warns(UserWarning, match="damaged"):
        basins = job(out=tmp_path)
    np.testing.assert_array_equal(basins.labels, plain)
    assert basins.resumed == 701**2 - (701 - 512) ** 2


def test_a_large_result_is_read_on_demand(tmp_path, plain, monkeypatch):
    for module in (labels, ledger):
        monkeypatch.setattr(module, "MOST_IN_MEMORY", 1000)
    job(out=tmp_path)
    for basins in (job(), jaxnsfd.load_basins(tmp_path)):
        assert not isinstance(basins.labels, np.ndarray)
        np.testing.assert_array_equal(basins.labels[::7, 300:], plain[::7, 300:])
        assert jaxnsfd.plot_basins(basins).images


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_running_job_locks_its_folder_and_a_stopped_one_resumes(tmp_path, stop):
    lines = tmp_path / "basins.unfinished/label/journal.jsonl"
    with subprocess.Popen([*COMMAND, "--grid=4000", f"--out={tmp_path}"], stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (lines.exists() and lines.read_bytes().count(b"\n") > 2):
            time.sleep(0.02)
        with pytest.raises(InputError, match="another process"):
            job(4000, out=tmp_path)
        process.send_signal(stop)
        message = process.communicate(timeout=60)[1]
    assert stop == signal.SIGKILL or ("same command again" in message and "Traceback" not in message)
    basins = job(4000, out=tmp_path)
    assert 0 < basins.resumed < basins.starts
    np.testing.assert_array_equal(basins.labels, job(4000, refine=True).labels)


def test_an_interrupt_ends_a_command_whose_work_cannot_be_interrupted():
    script = """
import signal, sys, time, jaxnsfd
from jaxnsfd.cli import program
def stuck(*_, **__):
    print("working", flush=True)
    while True:
        try:
            time.sleep(100)
        except KeyboardInterrupt:
            pass
signal.signal(signal.SIGINT, signal.default_int_handler)
jaxnsfd.map_basins, sys.argv[1:] = stuck, ["basins", "logistic"]
program()
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert process.stdout.readline() == "working\n"
            process.send_signal(signal.SIGINT)
            message = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and message.strip().startswith("Stopped. Nothing was stored.")


@pytest.mark.slow
def test_three_devices(tmp_path, plain):
    script = f"""
import jax, jaxnsfd
from jaxnsfd.integrate.loops import settle
used, calls = set(), settle._calls
settle._calls = lambda *given: used.add(jax.config.jax_default_device) or calls(*given)
jaxnsfd.map_basins(jaxnsfd.load_model("mutualism"), 701, **{PAPER_STEP}, out={str(tmp_path)!r})
assert len(used) == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"})
    np.testing.assert_array_equal(jaxnsfd.load_basins(tmp_path).labels, plain)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as local, Client(local, set_as_default=False) as client:
        yield client


@pytest.mark.slow
def test_adaptive_steps_within_a_total_give_the_same_labels_resumed_and_on_workers(tmp_path, client, after_tiles):
    def switch(**options):
        return jaxnsfd.map_basins(jaxnsfd.load_model("mapk_switch"), samples=50_000, **options)

    after_tiles(2, fill_the_disk)
    with pytest.raises(InputError):
        switch(out=tmp_path)
    resumed = switch(out=tmp_path, scheduler=client)
    assert 0 < resumed.resumed < resumed.starts
    np.testing.assert_array_equal(resumed.labels, switch().labels)


def test_a_sweep_over_two_parameters_gives_the_same_labels_on_workers(client):
    arguments = jaxnsfd.load_model("toggle_switch"), ["alpha1", "alpha2"], [[3, 4, 5], [2.5, 3.5, 4.5]]
    here, there = (jaxnsfd.sweep(*arguments, scheme="euler", dt=0.5, scheduler=x) for x in (None, client))
    np.testing.assert_array_equal([run.labels for run in here.runs], [run.labels for run in there.runs])


@pytest.mark.slow
def test_forcing_and_functions_travel_to_the_workers(client):
    forced = make_model({"x": "x - x^3 + 0.1*cos(t)"}, {"x": [-2, 2]}, 'forcing_period = "2*pi"')
    for model in (forced, jaxnsfd.function_model(lambda x: x - x**3, ["x"], box={"x": (-1, 3)})):
        there, here = (jaxnsfd.map_basins(model, 99, scheduler=where) for where in (client.scheduler.address, None))
        np.testing.assert_array_equal(there.labels, here.labels)


def test_a_worker_is_killed_during_a_job(tmp_path, client, after_tiles):
    victim = next(iter(client.run(os.getpid).values()))
    after_tiles(2, lambda: os.kill(victim, signal.SIGKILL))
    np.testing.assert_array_equal(job(1501, out=tmp_path, scheduler=client).labels, job(1501).labels)
    assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_a_worker_with_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(jaxnsfd, "__version__", "0.0.0")
    with pytest.raises(InputError, match="same versions"):
        job(scheduler=client)


def test_no_scheduler_and_no_dask(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECTING", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler"):
            job(scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match="extra"):
            job(scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_a_result_that_is_slow_to_arrive_is_waited_for(client):
    def work():
        class Slow:
            def __reduce__(self):
                time.sleep(1.2)
                return int, (7,)

        return Slow()

    assert cluster._result(client, client.submit(work)) == 7


def test_a_worker_that_lacks_the_users_module_says_so(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def rates(x):\n    return -x\n")
    monkeypatch.syspath_prepend(tmp_path)
    model = jaxnsfd.function_model(importlib.import_module("only_here").rates, ["x"], box={"x": (-1, 1)})
    with pytest.raises(InputError, match=r"only_here.*every worker"):
        jaxnsfd.map_basins(model, 8, scheme="euler", dt=0.1, scheduler=client)


@pytest.mark.parametrize("each_node", [False, True])
def test_a_network_gives_the_same_labels_resumed_and_on_workers(tmp_path, client, after_tiles, each_node):
    """Most of its 256 attractors are met only in the tiles."""
    rate = "n*(n - 0.3)*(1 - n) + 0.005*sum_neighbours(other(n) - n)"
    model = make_model({"n": rate}, {"n": [0, 1]}, network={"ring": 8}, start={"n": 0.9})

    def patches(**options):
        samples = 500 if each_node else 4000
        return jaxnsfd.map_basins(model, samples=samples, each_node=each_node, scheme="rk4", dt=1, **options)

    after_tiles(2, fill_the_disk)
    with pytest.raises(InputError):
        patches(out=tmp_path)
    resumed, whole = patches(out=tmp_path, scheduler=client), patches()
    assert 0 < resumed.resumed < resumed.starts and resumed.nodes == whole.nodes and not whole.undecided
    np.testing.assert_array_equal(resumed.labels, whole.labels)
