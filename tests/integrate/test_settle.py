import jax
import numpy as np
import pytest
from support import PAPER_STEP, make_model, set_up_map

import jaxnsfd
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.integrate.devices import running_on
from jaxnsfd.integrate.loops.settle import follow, settle

STARTS = np.random.default_rng(0).uniform(0, 120, (40_001, 2))
SWITCHED = make_model(
    {"x": "y/9 - 20*sign(x - 50)", "y": "30 - y"},
    dict.fromkeys("xy", (0, 120)),
    events=[{"when": "y < 60", "set": {"x": "x/2"}}],
)


@pytest.fixture(
    scope="module", params=[PAPER_STEP, {"scheme": "dopri5", "rtol": 1e-4}, {"scheme": "rodas4", "rtol": 1e-4}, {}]
)
def mapper(request):
    with running_on():
        return set_up_map(
            jaxnsfd.load_model("mutualism") if request.param else SWITCHED, Solver(**request.param), STARTS[:256]
        ).mapper


def test_a_start_does_not_feel_its_neighbours(mapper):
    whole = follow(mapper.dynamics, mapper.strict, STARTS, mapper.budget)
    rows = np.random.default_rng(1).permutation(len(STARTS))[:777]
    part = follow(mapper.dynamics, mapper.strict, STARTS[rows], mapper.budget)
    for name in ("labels", "steps", "ends"):
        np.testing.assert_array_equal(getattr(part, name), getattr(whole, name)[rows])


def test_another_step_or_parameter_compiles_nothing(compilations):
    jaxnsfd.map_basins(jaxnsfd.load_model("mutualism"), 16, scheme="nsfd", dt=0.01, q=10)
    compilations.clear()
    jaxnsfd.map_basins(jaxnsfd.load_model("mutualism", {"r1": 0.35}), 300, scheme="nsfd", dt=0.02, q=12)
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


@pytest.mark.parametrize("count", [1, 17, 5000])
@pytest.mark.slow
def test_streaming_packing_and_refilling_give_the_same_journeys(mapper, by_xla, as_on_a_gpu, count):
    given = mapper.dynamics, mapper.wide, STARTS[:count], mapper.budget
    streamed = follow(*given)
    with by_xla():
        packed = follow(*given)
    with as_on_a_gpu():
        refilled, labels = follow(*given), settle(*given).labels
    np.testing.assert_array_equal(labels, packed.labels)
    for name in ("labels", "steps", "negative"):
        np.testing.assert_array_equal(getattr(refilled, name), getattr(packed, name))
        np.testing.assert_array_equal(getattr(streamed, name), getattr(packed, name))
    np.testing.assert_allclose(refilled.ends, packed.ends, rtol=1e-9)
    # The two compilers round step sizes differently, so a rare start gets to another time on the same orbit.
    same_time = np.isclose(streamed.times, packed.times, rtol=1e-5)
    assert same_time.mean() > 0.99
    np.testing.assert_allclose(streamed.ends[same_time], packed.ends[same_time], rtol=0, atol=1e-4 * 120)
