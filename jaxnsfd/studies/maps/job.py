"""One map as a job: the loop of `basins` is run for it, and its record is built and stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.analysis.amplification import growth_fields
from jaxnsfd.analysis.constants import DIAGNOSED, RUN_FOR_HINTS
from jaxnsfd.analysis.nodes import node_stabilities
from jaxnsfd.analysis.shocks import Shock, shocks_in_box, smallest_shocks
from jaxnsfd.attractors.invasion import invaders_of
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.record import Attractor
from jaxnsfd.basins.discovery import finder_for
from jaxnsfd.basins.loop import MapState, map_until_verified, set_up
from jaxnsfd.basins.mapper import OTHERS, BasinMapper
from jaxnsfd.basins.refinement import refine_tiles
from jaxnsfd.basins.solvers.accurate import discovery_dynamics
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.basins.starts.given import Given, on_their_face
from jaxnsfd.basins.starts.layout import Samples, Starts
from jaxnsfd.basins.starts.nodes import NodeShocks
from jaxnsfd.basins.starts.region import settling
from jaxnsfd.basins.tiles import run_tiles
from jaxnsfd.basins.verification.evidence import summed
from jaxnsfd.errors import InputError
from jaxnsfd.integrate.devices import in_rounds, running_on
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.integrate.regions.lookup import Ellipsoid
from jaxnsfd.jobs.cluster import Work
from jaxnsfd.jobs.constants import MOST_IN_MEMORY
from jaxnsfd.jobs.folder import locked
from jaxnsfd.jobs.journal import LABELS
from jaxnsfd.jobs.ledger import Ledger
from jaxnsfd.jobs.progress import activity
from jaxnsfd.jobs.runner import Runner
from jaxnsfd.models.model import Model, frame_of, is_large, is_switched, system_of
from jaxnsfd.schemes import scheme_identity
from jaxnsfd.stability.equilibria import equilibria_in_box
from jaxnsfd.studies.maps.extras import Extras, with_extras
from jaxnsfd.studies.maps.hints import discovery_hints
from jaxnsfd.studies.maps.output import Output
from jaxnsfd.studies.maps.report import Reporter, attractor_record
from jaxnsfd.studies.maps.result import Basins, with_resumed
from jaxnsfd.studies.maps.store import UNFINISHED, axis_names
from jaxnsfd.studies.maps.tile_run import TileRun, journal_for, ledger_for


@dataclass(frozen=True, eq=False)
class Job:
    """All that the labels depend on, and what else is asked of the map."""

    model: Model
    starts: Starts
    solver: Solver
    refine: bool = False
    numbering: Callable[[Sequence[KnownAttractor]], list[int]] | None = None  # a sweep's labels for the attractors
    extras: Extras = Extras()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        if self.refine and isinstance(self.starts, Samples):
            raise InputError("--refine needs a grid, since samples have no neighbours. Give --grid, or leave it out.")

    def work(self, mapper: BasinMapper) -> Work:
        return partial(refine_tiles if self.refine else run_tiles, mapper, self.starts)

    def shocks(self, state: MapState) -> list[Shock | None]:
        return (
            shocks_in_box(state.discovery)
            if isinstance(self.starts, Given)
            else smallest_shocks(state.discovery, state.mapper)
        )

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
        # A stored map whose steps did not land on the switches is a different job.
        settings |= {"switches": "located"} if is_switched(model) and solver.dt is None else {}
        if (held := frame_of(model).held) is not None:  # ranges that were chosen follow from the rest
            settings |= {"hold_totals": True, "box": {} if held.chosen_box else model.box}
        frame = frame_of(model)
        plain = (
            held is None
            and not isinstance(self.starts, Given)
            and not (frame.outcomes or system_of(model).arrays or system_of(model).graph)
        )
        return {"format_version": 1 if plain else 2, "model": model.text, "settings": settings}


def _attractors(state: MapState, names: Sequence[int], shocks: Sequence[Shock | None]) -> list[tuple[int, Attractor]]:
    """The records of the attractors under these labels, each with its place among the mapper's."""
    discovery, dynamics, records = state.discovery, state.discovery.dynamics, []
    for place, (known, return_time) in enumerate(zip(discovery.attractors, discovery.return_times())):
        more: dict[str, Any] = {"spurious": dynamics.control is None and known.is_spurious(dynamics)}
        more["invaders"] = invaders_of(dynamics, known.kind, known.points, known.period)
        more |= growth_fields(dynamics, known)
        if known.kind == "equilibrium" and isinstance(region := discovery.mapper.wide.by_label[place][0], Ellipsoid):
            more["capture"] = region.metric.T @ region.metric
        if shocks and (shock := shocks[place]):
            more |= {"min_shock": float(np.linalg.norm(shock.vector)), "shock": shock.vector, "shock_at": shock.at}
        records.append((place, attractor_record(names[place], known, return_time=return_time, **more)))
    return records


def _some_undecided(starts: Starts, tiles: TileRun, labels: Any) -> np.ndarray:
    """A sample of the undecided starts, from a few of the tiles that have any."""
    place, found = OTHERS.index(UNDECIDED), [np.empty((0, len(starts.low)))]
    having = [tile for tile in tiles.ledger.tiles if tiles.tallies[tile.number][0].counts[place]]
    for tile in having[:: len(having) // DIAGNOSED + 1]:
        rows = tile.generator().permutation(np.flatnonzero(np.asarray(labels[tile.slices]) == UNDECIDED))
        found.append(starts.entering(tile.index(rows[:RUN_FOR_HINTS])))
    return np.random.default_rng(0).permutation(np.concatenate(found))[:RUN_FOR_HINTS]


def _record(job: Job, state: MapState, tiles: TileRun, attractors: list[tuple[int, Attractor]]) -> Basins:
    tally, labels = summed([own[0] for own in tiles.tallies.values()]), tiles.ledger.values(LABELS)
    more: dict[str, Any] = {"inferred": tally.inferred if job.refine else None}
    if not is_large(job.model):
        more["equilibria"] = equilibria_in_box(state.discovery.dynamics.model)
    if isinstance(job.starts, NodeShocks) and (graph := system_of(job.model).graph):
        edges = tuple(zip(graph.sources.tolist(), graph.targets.tolist()))
        more |= {"nodes": node_stabilities(graph, labels), "graph": edges}
    hints = list(
        discovery_hints(state, tally, _some_undecided(job.starts, tiles, labels), isinstance(job.starts, Given))
    )
    return Reporter.of(job.model, job.starts, state).basins(tally, labels, attractors, hints, **more)


def compute(job: Job, runner: Runner, ledger: Ledger) -> tuple[Basins, int]:
    """The map, and the number of its starts that the ledger had from an earlier run."""
    is_small = not is_large(job.model)
    with running_on(runner.devices[0]):
        with activity(runner.progress, "finding attractors") as tell, in_rounds(is_small):
            pilot, home = job.starts.pilot(), job.starts.attractor if isinstance(job.starts, NodeShocks) else None
            tell("compiling the solver")
            model = settling(on_their_face(job.model, job.starts))
            finder = finder_for(discovery_dynamics(model, job.solver, pilot.entering), home)
            state = set_up(finder, job.solver, pilot, tell, renumbers=job.numbering is not None)

        @lru_cache(maxsize=1)
        def shocks(fingerprint: str) -> list[Shock | None]:
            """The smallest shocks. Their search keeps one core busy at most, so it runs beside the tiles."""
            tiles.tell("finding the smallest shocks")
            with in_rounds(is_small):
                state.discovery.return_times()
                return job.shocks(state)

        numbering = job.numbering and (lambda: job.numbering(state.discovery.attractors))  # type: ignore[misc]
        tiles = TileRun(job.starts, ledger, runner, job.work, numbering, lambda: shocks(state.fingerprint))
        map_until_verified(state, tiles)
        names = list(range(state.mapper.listed)) if tiles.names is None else tiles.names
        with activity(runner.progress, "finding the smallest shocks"), in_rounds(is_small):
            basins = _record(job, state, tiles, _attractors(state, names, shocks(state.fingerprint)))
        basins = with_extras(basins, job.extras, state, names, job.starts, ledger, runner)
    return basins, sum(tile.count for tile in tiles.resumed)


def run(job: Job, runner: Runner, out: Path | None, force: bool) -> Basins:
    ledger = ledger_for(job.starts, job.refine)
    if out is None:
        if job.extras.distance and job.starts.count > MOST_IN_MEMORY:
            raise InputError(f"the settling times of over {MOST_IN_MEMORY:,} starts need a disk. Add --out DIR.")
        return compute(job, runner, ledger)[0]
    axes = ["sample"] if isinstance(job.starts, Samples) else axis_names(list(job.model.box))
    with locked(out):
        output = Output(out, journal_for(ledger, out / UNFINISHED, job.identity(), axes), force)
        summary, stored = output.stored_summary(), output.finished()
        job = replace(job, extras=job.extras.besides(summary))
        if stored is not None and job.extras != Extras().besides(summary):
            output.reopen()
            stored = None
        if stored is not None:
            basins = with_resumed(stored, stored.starts)
        else:
            basins, resumed = compute(job, runner, output.journal)
            basins = with_resumed(output.finish(basins), resumed)
        output.write_summary(basins)
    return basins
