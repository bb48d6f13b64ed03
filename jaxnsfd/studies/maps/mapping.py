"""A map of basins: every start, and the attractor at which it ends."""

import os
import warnings
from pathlib import Path
from typing import Any

from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.basins.starts.given import given_starts
from jaxnsfd.basins.starts.layout import Starts, starts_for
from jaxnsfd.basins.starts.region import posed
from jaxnsfd.errors import InputError, SolverWarning
from jaxnsfd.integrate.devices import running_on
from jaxnsfd.jobs.progress import activity
from jaxnsfd.jobs.runner import runner_for
from jaxnsfd.models.model import Model, check_deterministic
from jaxnsfd.schemes import SchemeChoice
from jaxnsfd.studies.maps.each_node import node_shocks
from jaxnsfd.studies.maps.extras import Extras
from jaxnsfd.studies.maps.job import Job, run
from jaxnsfd.studies.maps.result import Basins


def map_basins(
    model: Model,
    grid: int | None = None,
    *,
    samples: int | None = None,
    seed: int | None = None,
    starts: Any = None,
    scheme: SchemeChoice = None,
    dt: float | None = None,
    q: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    hold_totals: bool = False,
    each_node: bool = False,
    refine: bool = False,
    settle_within: float | None = None,
    within: float | None = None,
    edges: bool = False,
    wada: bool = False,
    max_steps: int | None = None,
    device: str | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> Basins:
    """Where each start in the model's box ends: `grid` cell centres along each variable, or random `samples`.

    Without `dt`, the step is chosen to give the differential equation's answer. With it, the result is what that
    step map really does. `out` is a folder in which the result is stored, or from which it is resumed.
    `rtol` and `atol` ask for adaptive steps at those tolerances. With no box, the starts are samples of the states that
    have the default start's conserved totals; `hold_totals` keeps those in a box too.
    `refine` infers the labels far from any boundary. `scheduler` is a Dask scheduler's address, or a `Client`.
    With `each_node`, a network gets `samples` shocks at each node in turn, and `nodes` says how often it comes back.

    `starts` are your own: an array with a column for each variable, columns by name, or the path of a table.
    `settle_within` adds `settle_time`: when each start last enters that distance of its attractor, in units of the box.
    `within` gives each attractor `returned`: the share of all starts that have settled on it by that time.
    `edges` finds the states that part the basins, and `wada` tests whether all the basins share one boundary.

    >>> from jaxnsfd import load_model
    >>> [round(a.fraction, 2) for a in map_basins(load_model("mutualism"), 100).attractors]
    [0.16, 0.16, 0.67]
    """
    check_deterministic(model)
    solver = Solver(scheme, dt, q, max_steps, rtol, atol).checked(model)
    if each_node and grid is not None:
        raise InputError("--each-node draws random shocks. Give --samples in place of --grid.")
    extras = Extras(settle_within, edges, wada, within).checked()
    others = {"grid": grid, "samples": samples, "seed": seed, "refine": refine or None, "each-node": each_node or None}
    if starts is not None and (clashes := [name for name, value in others.items() if value is not None]):
        raise InputError(f"--starts says where each start lies, so --{clashes[0]} has no use. Leave out one of them.")
    with runner_for(device, scheduler, progress) as runner:
        with activity(progress, "finding totals, equilibria and ranges"), running_on(runner.devices[0]):
            placed: Starts | None
            if starts is not None:
                model, placed = given_starts(model, starts, bool(hold_totals))
            else:
                model = posed(model, bool(hold_totals))
                model, placed = node_shocks(model, solver, samples, seed) if each_node else (model, None)
        job = Job(model, placed or starts_for(model, grid, samples, seed), solver, bool(refine), extras=extras)
        basins = run(job, runner, None if out is None else Path(out), force)
    for warning in basins.warnings:
        warnings.warn(warning, SolverWarning, stacklevel=2)
    return basins
