import gc
import json
import os
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from jaxnsfd.cli import main
from jaxnsfd.compiling.simd import machine
from jaxnsfd.integrate import devices
from jaxnsfd.studies.sweeps import members

gc.set_threshold(200_000)  # as the commands do
matplotlib.use("Agg")
settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory, worker_id):
    """One for the whole run, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("JAXNSFD_CACHE", str((base if worker_id == "master" else base.parent) / "kernels"))
        yield


@pytest.fixture
def doubles():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def as_on_a_gpu():
    """Within it, the CPU runs the loop that is made for a GPU, in smaller blocks."""

    @contextmanager
    def within(lanes=256):
        with pytest.MonkeyPatch.context() as monkeypatch:
            monkeypatch.setattr(devices, "HOST_PACKED", ())
            monkeypatch.setattr(devices, "GPU_LANES", lanes)
            yield

    return within


@pytest.fixture
def by_xla():
    """Within it, XLA compiles every kernel, as on a machine for which there is no SIMD code."""
    return lambda: patch.dict(os.environ, JAXNSFD_COMPILER="xla")


@pytest.fixture
def alone(monkeypatch):
    """The values at which a sweep has made a map of its own."""
    values, run = [], members.run
    monkeypatch.setattr(members, "run", lambda job, *rest: values.append(dict(job.model.parameters)) or run(job, *rest))
    return values


@pytest.fixture
def cli(capsys):
    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == status, err
        parsed = json.loads(out, parse_constant=pytest.fail) if "--json" in arguments and not status else None
        return SimpleNamespace(out=out, err=err, json=parsed)

    return run


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with everything that is compiled, by XLA or to SIMD code."""
    events, object_code = [], machine.object_code
    monkeypatch.setattr(machine, "object_code", lambda text: events.append("SIMD") or object_code(text))

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
