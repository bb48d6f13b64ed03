import os
import subprocess
import sys

import numpy as np
import pytest
from support import make_model, toml_text

import jaxnsfd
from jaxnsfd.compiling import cache
from jaxnsfd.compiling.rowwise import Probe
from jaxnsfd.models.model import system_of
from jaxnsfd.models.probes import _rates

COMMAND = """
import sys, jax
settings = dict(jax.config.values)
from jaxnsfd.cli import main
from jaxnsfd.compiling.simd import machine
compiled, object_code = [], machine.object_code
machine.object_code = lambda text: compiled.append(1) or object_code(text)
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **k: compiled.append("backend_compile" in event))
status = main(["basins", "toggle_switch", "--scheme", "nsfd", "--dt", "0.1", *sys.argv[1:]])
assert status == 0 and settings.items() <= jax.config.values.items()
print(sum(compiled))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXNSFD_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(params=["simd", "xla"])
def either_compiler(request, monkeypatch):
    monkeypatch.setenv("JAXNSFD_COMPILER", request.param)


def rate_at_two(formula):
    """Through a kernel that this process has not made before."""
    kernel = Probe(_rates.__wrapped__, (system_of(make_model({"x": formula})), False), 1)
    return kernel(np.empty(0), np.full((1, 1), 2.0), np.zeros(1), batch=1).item()


def test_two_commands_fill_it_at_once_and_a_third_compiles_nothing(folder):
    def command(*options):
        return subprocess.Popen([sys.executable, "-c", COMMAND, *options], stdout=subprocess.PIPE, text=True)

    def compilations(process):
        return int(process.communicate(timeout=300)[0].split()[-1])

    assert sum(map(compilations, [command("--grid", "16"), command("--grid", "16")])) > 0
    parameter = next(iter(jaxnsfd.load_model("toggle_switch").parameters))
    assert compilations(command("--grid", "300", "--box", "u=0:7", "--set", f"{parameter}=4.5")) == 0
    assert all(path.suffix == ".kernel" for path in folder.iterdir())
    assert not any(path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()])


def test_another_formula_is_another_kernel(folder, compilations, either_compiler):
    formulas = {"3*x": 6, "3.0000000001*x": 6.0000000002, "x^3": 8, "3^x": 9}
    for compiled in (len(formulas), 0):
        compilations.clear()
        assert [rate_at_two(formula) for formula in formulas] == pytest.approx(list(formulas.values()), rel=1e-14)
        assert len(compilations) == compiled


def test_a_users_function_is_never_kept(folder):
    for rate in (1.0, 2.0):
        model = jaxnsfd.function_model(lambda x, k=rate: -k * x, ["x"], start={"x": 1})
        assert jaxnsfd.simulate(model, "euler", dt=0.25, until=0.25).states[-1, 0] == 1 - rate / 4
    assert not folder.exists()


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped", "shared", "sealed nonsense"])
def test_a_file_that_cannot_be_trusted_costs_a_compilation(folder, compilations, damage, either_compiler):
    rate_at_two("7*x")
    (other,) = folder.iterdir()
    rate_at_two("5*x")
    (path,) = set(folder.iterdir()) - {other}
    content = path.read_bytes()
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    path.write_bytes({"cut": content[:99], "flipped": flipped, "swapped": other.read_bytes()}.get(damage, content))
    if damage == "shared":
        path.chmod(0o666)
    if damage == "sealed nonsense":
        cache.write(path.stem, b"no kernel")
    compilations.clear()
    assert rate_at_two("5*x") == rate_at_two("5*x") == 10 and len(compilations) == 1


def test_a_folder_that_cannot_be_written_costs_only_time(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    folder.write_text("a file in its place")
    assert rate_at_two("4*x") == 8
    folder.unlink()
    monkeypatch.setattr(os, "replace", full)
    assert rate_at_two("4*x") == 8 and not list(folder.iterdir())


def test_an_empty_name_turns_it_off(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("JAXNSFD_CACHE", "")
    monkeypatch.chdir(tmp_path)
    assert rate_at_two("6*x") == rate_at_two("6*x") == 12
    assert len(compilations) == 2 and not list(tmp_path.iterdir())


def test_what_was_used_longest_ago_makes_room_and_nothing_else_does(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    folder.mkdir()
    (folder / "thesis.tex").write_bytes(bytes(9000))
    for age, letter in enumerate("abc"):
        cache.write(letter * 64, bytes(1000))
        os.utime(folder / f"{letter * 64}.kernel", (age, age))
    assert cache.read("a" * 64) == bytes(1000)
    cache.write("d" * 64, bytes(1000))
    assert sorted(path.name[0] for path in folder.iterdir()) == list("acdt")


def test_stored_code_loads_with_no_complaint_about_the_processor(folder, compilations, capfd, either_compiler):
    """XLA's loader objects to its own tuning hints on processors with AVX-512. On others this passes anyway."""
    assert rate_at_two("8*x") == rate_at_two("8*x") == 16 and len(compilations) == 1
    assert not capfd.readouterr().err


def test_stored_code_that_calls_lapack_runs_in_a_fresh_process(folder):
    """Nine variables in arrays make the implicit step factor a dense matrix."""
    script = """
import jaxnsfd, sys
model = jaxnsfd.load_model(sys.argv[1])
print(jaxnsfd.run_ensemble(model, [[1.0] * 9], [0.01], scheme="rodas4", steps=100).states.max())
"""
    rate = "-x + sum_neighbours(other(x) - x)"
    (path := folder.parent / "ring.toml").write_text(toml_text({"x": rate}, {"x": [0, 1]}, network={"ring": 9}))
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True)
        assert float(done.stdout) == pytest.approx(np.exp(-1))
