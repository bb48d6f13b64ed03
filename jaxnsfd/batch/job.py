"""One map as a job: its tiles run under a plan, into a ledger or a journal."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.attractors.target import Target
from jaxnsfd.basins.choice import Choice, choose
from jaxnsfd.basins.completion import completed
from jaxnsfd.basins.given import Given
from jaxnsfd.basins.plan import OTHERS, Plan, run_tiles
from jaxnsfd.basins.refinement import refine_tiles
from jaxnsfd.basins.region import settling
from jaxnsfd.basins.report import report
from jaxnsfd.basins.result import Basins, with_resumed
from jaxnsfd.basins.shocks import Shock, shocks_in_box, smallest_shocks
from jaxnsfd.basins.solver import Solver
from jaxnsfd.basins.starts import Samples, Starts
from jaxnsfd.batch.cluster import Work
from jaxnsfd.batch.extras import Extras, with_extras
from jaxnsfd.batch.folder import locked
from jaxnsfd.batch.journal import Journal
from jaxnsfd.batch.labels import MOST_IN_MEMORY
from jaxnsfd.batch.ledger import Ledger
from jaxnsfd.batch.progress import activity, bar, ticking
from jaxnsfd.batch.runner import Runner
from jaxnsfd.batch.store import axis_names
from jaxnsfd.ensemble.devices import running_on
from jaxnsfd.errors import InputError
from jaxnsfd.models.model import Model, frame_of, is_switched, system_of
from jaxnsfd.schemes import scheme_identity

Shocks = dict[str, list[Shock | None]]  # by the plan under which they were found


@dataclass(frozen=True, eq=False)
class Job:
    """All that the labels depend on, and what else is asked of the map."""

    model: Model
    starts: Starts
    solver: Solver
    refine: bool = False
    numbering: Callable[[Sequence[Target]], list[int]] | None = None  # a sweep's labels for the attractors
    extras: Extras = Extras()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        if self.refine and isinstance(self.starts, Samples):
            raise InputError("--refine needs a grid, since samples have no neighbours. Give --grid, or leave it out.")

    @property
    def tile_shape(self) -> tuple[int, ...]:
        return self.starts.tile_shape(self.refine)

    def work(self, plan: Plan) -> Work:
        return partial(refine_tiles if self.refine else run_tiles, plan, self.starts)

    def shocks(self, choice: Choice) -> list[Shock | None]:
        return shocks_in_box(choice) if isinstance(self.starts, Given) else smallest_shocks(choice)

    def identity(self) -> dict[str, Any]:
        model, solver = self.model, self.solver
        settings: dict[str, Any] = {
            "parameters": model.parameters,
            "box": model.box,
            "start": model.start,
        } | self.starts.settings()
        settings |= {"kind": model.kind, "periodic": model.periodic, "forcing_period": model.forcing_period}
        settings |= {
            "scheme": scheme_identity(model, solver.scheme),
            "dt": solver.dt,
            "q": solver.q,
            "max_steps": solver.max_steps,
        }
        settings |= {"refine": self.refine}
        settings |= {"tight": True} if solver.tight else {}
        settings |= {"rtol": solver.rtol, "atol": solver.atol} if solver.has_tolerance else {}
        # A map that was stored before switches were located is not this one.
        settings |= {"switches": "located"} if is_switched(model) and solver.dt is None else {}
        if (held := frame_of(model).held) is not None:  # ranges that were chosen follow from the rest
            settings |= {"hold_totals": True, "box": {} if held.chosen_box else model.box}
        frame = frame_of(model)
        plain = (
            held is None
            and frame.home is None
            and not isinstance(self.starts, Given)
            and not (frame.outcomes or system_of(model).arrays or system_of(model).graph)
        )
        return {"format_version": 1 if plain else 2, "model": model.text, "settings": settings}


def _run_plan(job: Job, choice: Choice, ledger: Ledger, runner: Runner, shocks: Shocks) -> list[int] | None:
    """The attractors' labels, or None if the witness or a tile has changed the plan.

    Tiles are taken in order, so that it is the same tile however the work is spread.
    """
    survey, plan, growing = choice.survey, choice.fingerprint, choice.plan.dynamics.in_windows
    names = job.numbering(survey.attractors) if job.numbering else list(range(survey.plan.listed))
    renamed = np.array([*names, *OTHERS], np.int16 if max(names, default=0) > 127 else survey.plan.dtype)
    ledger.begin(plan, renamed.dtype.type)
    tiles = [tile for tile in ledger.tiles if tile.number not in ledger.tallies]

    def meanwhile() -> None:
        """These keep one core busy at most, and seldom prove the tiles or themselves to have been in vain."""
        choice.confirm(partial(shown.set_postfix_str, refresh=False))
        if choice.fingerprint == plan and not shocks:
            shown.set_postfix_str("finding the smallest shocks", refresh=False)
            shocks[plan] = job.shocks(choice)
            survey.return_times()
        shown.set_postfix_str("", refresh=False)

    with (
        ticking(bar(runner.progress, "mapping", "starts", job.starts.count, ledger.resumed)) as shown,
        closing(runner.results(job.work(choice.for_tiles), tiles, len(job.model.variables), meanwhile)) as results,
    ):
        for tile, result in zip(tiles, results):
            if tile is tiles[0] and choice.fingerprint != plan:
                return None
            if growing:
                note = None if (plan, tile.number) in ledger.evidence else partial(ledger.note, plan, tile)
                result = completed(choice, job.starts, tile, result, note)
                if choice.fingerprint != plan or (job.numbering and survey.plan.listed > len(names)):
                    return None
            elif result.evidence and (plan, tile.number) not in ledger.evidence:
                ledger.note(plan, tile, result.evidence)
                if choice.absorb(result.evidence):
                    return None
            ledger.put(tile, replace(result, labels=renamed[result.labels]) if job.numbering else result)
            shown.update(tile.count)
        choice.confirm(partial(shown.set_postfix_str, refresh=False))
    return None if choice.fingerprint != plan else names if job.numbering else list(range(survey.plan.listed))


def compute(job: Job, runner: Runner, ledger: Ledger) -> Basins:
    with running_on(runner.devices[0]):
        with activity(runner.progress, "finding attractors") as tell:
            choice = choose(settling(job.model), job.solver, job.starts.pilot(), tell)
            if ledger.has_past:
                choice.confirm(tell)
            for evidence in ledger.evidence.values():
                choice.absorb(evidence)
        shocks: Shocks = {}
        while (names := _run_plan(job, choice, ledger, runner, shocks)) is None:
            pass
        with activity(runner.progress, "finding the smallest shocks"):
            found = shocks.get(choice.fingerprint) or job.shocks(choice)
            tallies, atol = list(ledger.tallies.values()), job.solver.atol
            basins = report(job.model, choice, job.starts, tallies, ledger.labels(), names, found, job.refine, atol)
        return with_extras(basins, job.extras, choice, names, ledger, runner)


def run(job: Job, runner: Runner, out: Path | None, force: bool) -> Basins:
    if out is None:
        if job.extras.settle_within and job.starts.count > MOST_IN_MEMORY:
            raise InputError(f"the settling times of over {MOST_IN_MEMORY:,} starts need a disk. Add --out DIR.")
        return compute(job, runner, Ledger(job.starts, job.tile_shape))
    axes = ["sample"] if isinstance(job.starts, Samples) else axis_names(list(job.model.box))
    with locked(out):
        journal = Journal(job.starts, job.tile_shape, out, job.identity(), axes, force)
        summary, stored = journal.stored_summary(), journal.finished()
        job = replace(job, extras=job.extras.besides(summary))
        if stored is not None and job.extras != Extras().besides(summary):
            journal.reopen()
            stored = None
        if stored is not None:
            basins = with_resumed(stored, stored.starts)
        else:
            basins = with_resumed(journal.finish(compute(job, runner, journal)), journal.resumed)
        journal.write_summary(basins)
    return basins
