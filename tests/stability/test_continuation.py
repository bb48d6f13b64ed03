import numpy as np
import pytest

from jaxnsfd.stability.continuation import Corrected, Paths, StepSizes, continue_paths
from jaxnsfd.stability.newton import CORRECTOR, newton


def on_a_parabola(states, _, values):
    """The corrector for x' = p − x², whose branches x = ±√p meet in a fold at p = 0."""
    roots, errors = newton(
        lambda x, p: (p - x**2, -2 * x[..., None]), states, np.ones(1), rule=CORRECTOR, data=[values]
    )
    return Corrected(roots, np.abs(roots - states)[:, 0], np.isfinite(errors) * np.sign(-roots[:, 0]))


def test_each_path_of_a_batch_keeps_to_its_branch_and_ends_at_the_fold():
    states, ends = np.array([[1.0], [-1], [1], [-1], [1]]), np.array([[4], [4], [0.01], [0.01], [-0.01]])
    paths = Paths.starting(np.arange(5), np.ones((5, 1)), ends, states, -states[:, 0], 1.0)
    arrived = continue_paths(on_a_parabola, paths, StepSizes(0.05, 1e-4))
    assert dict(zip(arrived.tags.tolist(), arrived.states[:, 0])) == pytest.approx({0: 2, 1: -2, 2: 0.1, 3: -0.1})
    assert not arrived.crossed.any()
