"""The next few steps of many runs, each with a limit on its step size."""

from typing import Any

import numpy as np

from jaxnsfd.compiling.kernels import current_device
from jaxnsfd.integrate.constants import BURSTS, FEWEST_LANES, NEGLIGIBLE
from jaxnsfd.integrate.devices import Layout, large_blocks, refills, small_blocks
from jaxnsfd.integrate.dynamics import Dynamics, StepLimits
from jaxnsfd.integrate.labels import rows_in
from jaxnsfd.integrate.recording.trajectory import Batch, EachStep, Runs, trajectory
from jaxnsfd.integrate.steps.attempt import Progress
from jaxnsfd.models.model import system_of

STEPS = 2 * BURSTS[0]  # in one call


def lanes_for(dynamics: Dynamics) -> int:
    """The runs in one call. On a GPU their rows fill about as much memory as a block of large states does."""
    platform, size = current_device().platform, len(dynamics.space.scale)
    if refills(platform):
        return max(FEWEST_LANES, large_blocks(platform, size).lanes // STEPS)
    return large_blocks(platform, size).lanes if system_of(dynamics.model).width else 2 * small_blocks(1, False).lanes


def next_steps(
    dynamics: Dynamics,
    now: Progress,
    first: int,
    longest: np.ndarray,
    safe: Any = False,
    members: np.ndarray | None = None,
) -> Progress:
    """The runs as they are now, and after each of their next steps. Steps that run freely are at most `longest`.

    A run that is `safe` does not follow a variable far below its scale. If the dynamics has members, `members` holds
    the number of each run's own.
    """
    runs = Runs(now, rows_in(dynamics.numbers.members, members))
    if dynamics.runs_freely:
        limits = StepLimits(longest, np.broadcast_to(NEGLIGIBLE * safe, len(longest)))
        runs = Runs(now._replace(dt=np.minimum(now.dt, longest)), runs.members, limits)
    return trajectory(dynamics, runs, EachStep(), STEPS, Batch(Layout(lanes_for(dynamics), 1), STEPS), first)
