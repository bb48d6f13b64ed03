"""What can be known of a GPU without one."""

import ast

import jax
import numpy as np
import pytest
from support import PAPER_STEP, ROOT, make_model

import jaxnsfd
from jaxnsfd.compiling import rowwise
from jaxnsfd.compiling.kernels import Kernel, shape_of
from jaxnsfd.compiling.options import PROBE

DOSED = make_model(
    {"x": "-k*x + sign(1 - x)/10"},
    {"x": [0, 2]},
    parameters={"k": 1},
    start={"x": 1},
    events=[{"every": 1, "set": {"x": "x + 1"}}],
)
KICK = {"when": "x > 0", "set": {"x": 2}, "at_start": True}
LOW = {"low": "x < 0.5"}
RESET = {"when": "x < 0.25", "set": {"x": 0}}


@pytest.fixture
def calls(monkeypatch):
    """Each kernel that is called, with the shapes of its latest arguments."""
    seen, compiled_for = [], Kernel.compiled_for

    def noted(kernel, *arguments):
        seen.append((kernel, jax.tree.map(shape_of, arguments)))
        return compiled_for(kernel, *arguments)

    monkeypatch.setattr(Kernel, "compiled_for", noted)
    return seen


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mutualism", PAPER_STEP),
        ("mutualism", {"scheme": "euler", "dt": 3.0}),
        ("pendulum", {"scheme": "rk4", "dt": 0.25}),
    ],
)
def test_a_map_has_the_same_labels(as_on_a_gpu, name, options):
    model = jaxnsfd.load_model(name)
    packed = jaxnsfd.map_basins(model, 400, **options)
    with as_on_a_gpu(2**13):
        refilled = jaxnsfd.map_basins(model, 400, **options)
    np.testing.assert_array_equal(refilled.labels, packed.labels)
    assert (refilled.went_negative, refilled.witness) == (packed.went_negative, packed.witness)


@pytest.mark.slow
def test_more_tiles_make_no_more_trips_to_the_device(as_on_a_gpu, calls):
    model, trips = jaxnsfd.load_model("toggle_switch"), []
    with as_on_a_gpu(2**16):
        for grid in (256, 256, 1024):
            calls.clear()
            jaxnsfd.map_basins(model, grid, scheme="nsfd", dt=0.5, q=1)
            trips.append(sum(kernel.build.__name__ == "_pool_kernel" for kernel, _ in calls))
    assert 0 < trips[2] < trips[1] + 4  # each of the 15 further tiles would make three


def kernels_in_the_source():
    for path in (ROOT / "jaxnsfd").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if any(
                ast.unparse(mark).startswith(("compiled(", "probe(")) for mark in getattr(node, "decorator_list", ())
            ):
                yield ".".join(path.relative_to(ROOT).with_suffix("").parts), node.name
    yield "jaxnsfd.integrate.recording.trajectory", "_recorder"  # its options depend on the batch


def test_every_kernel_lowers_for_cuda(as_on_a_gpu, calls, doubles, monkeypatch):
    monkeypatch.setenv("JAXNSFD_COMPILER", "xla")
    monkeypatch.setitem(PROBE, "xla_backend_optimization_level", 0)  # the jobs only show the kernels and their shapes
    logistic, times = jaxnsfd.load_model("logistic"), np.arange(1.0, 6)
    function = jaxnsfd.function_model(lambda x: x - x**3, ["x"], box={"x": (0.1, 2)})
    jaxnsfd.map_basins(DOSED, 8)
    jaxnsfd.map_basins(make_model({"x": "3.2*x*(1 - x)"}, {"x": [0, 1]}, 'kind = "map"'), 8)
    jaxnsfd.map_basins(make_model({"x": "x/2"}, {"x": [0, 1]}, 'kind = "map"', events=[RESET], outcomes=LOW), 8)
    nodes = {"network": {"ring": 9}, "events": [RESET], "start": {"x": 1}}
    jaxnsfd.describe(make_model({"x": "sum_neighbours(other(x) - x)"}, {"x": [0, 1]}, **nodes))
    jaxnsfd.simulate(make_model({"x": "-x"}, start={"x": 1}, events=[KICK]), until=1, scheme="euler", dt=0.5)
    jaxnsfd.map_basins(make_model({"x": "y - x", "y": "x - y"}, start={"x": 1, "y": 0}), samples=8)
    with as_on_a_gpu():
        jaxnsfd.map_basins(logistic, 8, scheme="rodas4", settle_within=0.01)
        jaxnsfd.map_basins(logistic, 8, scheme="nsfd", dt=0.1, settle_within=0.01)
        jaxnsfd.map_basins(function, 8, scheme="rk4", dt=0.1)
        ring = make_model({"x": "-x + sum_neighbours(sin(other(x) - x))"}, {"x": [-1, 1]}, network={"ring": 9})
        jaxnsfd.map_basins(ring, samples=8, scheme="rk4", dt=0.1)
        jaxnsfd.sweep(
            logistic.replace(box={logistic.variables[0]: (0, 3)}),
            ["r", "E"],
            [[1, 2], [1, 2]],
            grid=8,
            scheme="nsfd",
            dt=0.1,
            q=1,
        )
        jaxnsfd.find_bifurcations(logistic, {"r": (1, 2)})
        walk = make_model({"x": "1"}, noise={"x": "sqrt(x)"}, start={"x": 1})
        jaxnsfd.tipping(walk, "x > 2", within=1, paths=8, dt=0.25)
        jaxnsfd.run_ensemble(walk, [[1.0]], 0.5, steps=1, seed=0)
        jaxnsfd.find_equilibria(make_model({"x": "-sign(x)"}, {"x": [-1, 1]}))
        for options in ({"scheme": "nsfd", "dts": 0.3}, {"scheme": "dopri5"}):
            jaxnsfd.run_ensemble(logistic, [[1.0]], until=1, **options)
        jaxnsfd.simulate(logistic, until=1, scheme="nsfd", dt=0.3)
        jaxnsfd.simulate(DOSED, until=1, scheme="dopri5")
        for model in (logistic, DOSED):
            table = {"t": times, model.variables[0]: 1 + times / 9}
            jaxnsfd.fit(model, table, free=list(model.parameters)[:1], guesses=2)
    latest = dict(calls)
    builders = {kernel.fixed[0] if kernel.build is rowwise._mapped else kernel.build for kernel in latest}
    assert {(build.__module__, build.__name__) for build in builders} == set(kernels_in_the_source())
    for kernel, shapes in latest.items():
        lowered = jax.jit(kernel.build(*kernel.fixed)).trace(*shapes).lower(lowering_platforms=("cuda",))
        assert "lapack" not in lowered.as_text() and "callback" not in lowered.as_text()
