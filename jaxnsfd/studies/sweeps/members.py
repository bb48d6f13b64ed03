"""A map at each of many sets of parameter values, which are called members: those of a plane, or a cloud of draws.

Members are cut into batches, whose maps share their kernel calls. Those that a batch cannot serve are tried in a second
one, which looks harder and has a solver that is chosen for them. Whatever is left gets a map of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import sympy

from jaxnsfd.basins.batched_discovery import Batch
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.basins.starts.batch import BatchStarts
from jaxnsfd.basins.starts.layout import Samples
from jaxnsfd.basins.starts.prelude import prelude_of
from jaxnsfd.basins.starts.region import settling, totals_text
from jaxnsfd.errors import InputError
from jaxnsfd.integrate.devices import running_on
from jaxnsfd.integrate.labels import at_members, members_of
from jaxnsfd.jobs.progress import bar, ticking
from jaxnsfd.jobs.runner import Runner
from jaxnsfd.models.model import Model, frame_of, is_large, system_of
from jaxnsfd.models.space import space_of
from jaxnsfd.models.structure.simpler import absent_variables
from jaxnsfd.schemes import scheme_named
from jaxnsfd.stability.neighbours import Neighbours
from jaxnsfd.studies.constants import BOX_RATIO, FEWEST_IN_A_RETRY, MEMBERS_IN_A_BATCH, MEMBERS_IN_A_RETRY, MOST_SHARED
from jaxnsfd.studies.maps.job import Job, run
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.sweeps.batch import attempt
from jaxnsfd.studies.sweeps.maps import Maps, Part

Values = tuple[float, ...]


def _follow(quantities: object, names: tuple[str, ...]) -> bool:
    """Whether any of some numbers and formulas depends on these parameters."""
    if isinstance(quantities, sympy.Expr):
        return any(symbol.name in names for symbol in quantities.free_symbols)
    return isinstance(quantities, list | tuple) and any(_follow(own, names) for own in quantities)


def starts_follow(model: Model, names: tuple[str, ...]) -> bool:
    return _follow([*frame_of(model).box.values(), *frame_of(model).start.values()], names)


def period_follows(model: Model, names: tuple[str, ...]) -> bool:
    return _follow([frame_of(model).forcing_period, *(event.period for event in system_of(model).events)], names)


def frame_follows(model: Model, names: tuple[str, ...]) -> bool:
    angles = list(frame_of(model).periodic.values())
    return starts_follow(model, names) or period_follows(model, names) or _follow(angles, names)


def _step_is_common(model: Model, solver: Solver) -> bool:
    """Whether one step map serves all members. A default q or scheme, and Patankar totals, follow the parameters."""
    if solver.scheme is None:
        return solver.dt is None or solver.has_tolerance or solver.q is not None or model.kind == "map"
    scheme = scheme_named(model, solver.scheme)
    return scheme.needs != "flows" and not (scheme.takes_q and solver.q is None and solver.dt is not None)


def _cut(members: np.ndarray, most: int) -> list[np.ndarray]:
    """The members in parts of equal size, each in ascending order."""
    return [np.sort(part) for part in np.array_split(members, max(1, -(-len(members) // most)))]


@dataclass(eq=False)
class Members:
    names: tuple[str, ...]
    values: np.ndarray  # with a row for each member
    grid: Neighbours | None  # of a plane; the members of a cloud find their own
    model_at: Callable[[Values], Model]
    job_at: Callable[[Values], Job]
    runner: Runner
    folder: Path | None  # in which the finished parts are kept
    undefined: dict[int, str] = field(
        default_factory=dict
    )  # the members of a cloud that have no map, each with the reason
    resumed: int = 0

    def at(self, member: int) -> Values:
        return tuple(self.values[member].tolist())

    @cached_property
    def job(self) -> Job:
        """The job of a member in the middle."""
        defined = self._defined()
        return self.job_at(
            self.at(defined[np.abs(self.values[defined] - np.median(self.values, axis=0)).sum(axis=1).argmin()])
        )

    def _defined(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.values)), list(self.undefined)).astype(int)

    def neighbours(self, members: np.ndarray) -> Neighbours:
        """The neighbours among some members, under their places among those."""
        return Neighbours.in_a_cloud(self.values[members]) if self.grid is None else self.grid.among(members)

    def _can_share(self, members: np.ndarray) -> bool:
        job, model, frame = self.job, self.job.model, frame_of(self.job.model)
        if job.refine or job.starts.count > MOST_SHARED or not _step_is_common(model, job.solver):
            return False
        if set(self.names) - (model.parameters.keys() - system_of(model).arrays.keys()):
            return False
        if (is_large(model) or space_of(model).latches) and not frame.outcomes:
            return False
        if _follow(list(frame.periodic.values()), self.names):
            return False
        if starts_follow(model, self.names) and (frame.held or job.extras.distance):
            return False
        rows = np.unique([self.values[members].argmin(axis=0), self.values[members].argmax(axis=0)])
        others = (self.model_at(self.at(member)) for member in members[rows])
        return not any(
            prelude_of(other) or (frame.held and (totals_text(other), other.box) != (totals_text(model), model.box))
            for other in (model, *others)
        )

    @cached_property
    def _boxes(self) -> np.ndarray | None:
        """The lowest and the highest starts of each member, if they follow the parameters."""
        if not starts_follow(self.job.model, self.names):
            return None
        boxes = np.ones((len(self.values), 2, len(self.job.model.variables)))
        for member in self._defined().tolist():
            model = self.model_at(self.at(member))
            box, start = model.box, model.start
            boxes[member].T[:] = [box.get(name) or (start[name],) * 2 for name in model.variables]
        return boxes

    @cached_property
    def periods(self) -> np.ndarray | None:
        """The period of each member's forcing, if it follows the parameters."""
        if not (period_follows(self.job.model, self.names) and system_of(self.job.model).uses_time):
            return None
        periods = np.ones(len(self.values))
        for member in self._defined().tolist():
            periods[member] = self.model_at(self.at(member)).forcing_period or np.nan
        return periods

    def _zeros_that_matter(self, members: np.ndarray) -> np.ndarray:
        """For each member its parameters that are 0, if they switch off a forcing or keep a variable absent."""
        zeros = self.values[members] == 0
        for pattern in np.unique(zeros[zeros.any(axis=1)], axis=0):
            model = self.model_at(self.at(members[rows := (zeros == pattern).all(axis=1)][0]))
            forced = {system_of(settling(model, varied)).uses_time for varied in ((), self.names)}
            zeros[rows] &= len(forced) > 1 or (absent_variables(model) != absent_variables(model, self.names)).any()
        return zeros

    def _groups(self, members: np.ndarray) -> Iterator[np.ndarray]:
        """The members that can share a solver. Those of a cloud are shuffled, so that each batch spans all of it."""
        keys, model = [self._zeros_that_matter(members)], self.job.model
        if self._boxes is not None:
            widths = np.ptp(self._boxes[members], axis=1)[:, self.job.starts.ranged]
            keys.append(np.round(np.log(widths / np.median(widths, axis=0)) / np.log(BOX_RATIO)))
        if self.periods is not None and (model.kind == "map" or self.job.solver.dt or self.job.solver.q):
            keys.append(self.periods[members, None])
        numbers = np.unique(np.hstack(keys), axis=0, return_inverse=True)[1].ravel()
        order = np.random.default_rng(0).permutation(len(members)) if self.grid is None else np.arange(len(members))
        order = order[numbers[order].argsort(kind="stable")]
        yield from np.split(members[order], np.cumsum(np.bincount(numbers))[:-1])

    def _batch(self, members: np.ndarray) -> tuple[Batch, Job, BatchStarts]:
        job, values = self.job_at(self.at(members[len(members) // 2])), dict(zip(self.names, self.values[members].T))
        model, boxes = job.model, None if self._boxes is None else self._boxes[members]
        if boxes is not None:
            hull = dict(zip(model.variables, zip(boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0))))
            model = model.replace(box={name: hull[name] for name in model.box})
        periods = None if self.periods is None or not np.ptp(self.periods[members]) else self.periods[members]
        model = settling(model, tuple(name for name, own in values.items() if own.any()))
        batch = Batch(model, values, self.neighbours(members), periods if system_of(model).uses_time else None)
        return batch, job, BatchStarts(job.starts.low, job.starts.high, len(members), job.starts, boxes)

    def _shared(self, groups: list[np.ndarray]) -> Iterator[Part]:
        """The batches of these groups, and then those of the members that are left."""
        total, number = sum(map(len, groups)), 0
        runner = replace(
            self.runner, progress=self.runner.progress and len(groups) == 1 and total <= MEMBERS_IN_A_BATCH
        )
        with ticking(bar(self.runner.progress and not runner.progress, "sweeping", "maps", total)) as shown:
            for left in groups:
                suspects, sensitive = list[np.ndarray](), np.zeros(len(self.values), bool)
                for most, fewest in (MEMBERS_IN_A_BATCH, 2), (MEMBERS_IN_A_RETRY, FEWEST_IN_A_RETRY):
                    earlier, parts, left = np.concatenate(suspects) if suspects else None, _cut(left, most), left[:0]
                    for members in (part for part in parts if len(part) >= fewest):
                        own = None if earlier is None else earlier[np.isin(members_of(earlier), members)]
                        own = (
                            None if own is None else at_members(own[:, :-1], np.searchsorted(members, members_of(own)))
                        )
                        folder = self.folder and self.folder / f"shared{f'-{number}' * bool(number)}"
                        batch, job, starts = self._batch(members)
                        maps, unexplained, alone, resumed, sensitive[members] = attempt(
                            batch, job, starts, own, bool(sensitive[members].any()), runner, folder
                        )
                        suspects.append(at_members(unexplained[:, :-1], members[members_of(unexplained)]))
                        left = np.append(left, np.delete(members, [*maps.tallies, *alone]))
                        self.resumed, number = self.resumed + resumed, number + 1
                        shown.update(len(maps.tallies))
                        yield Part(
                            members, maps.packed() if total > MEMBERS_IN_A_BATCH else maps, is_first=earlier is None
                        )

    def _own_map(self, member: int) -> Basins:
        job = self.job_at(self.at(member))
        basins = run(job, replace(self.runner, progress=False), self.folder and self.folder / str(member), False)
        self.resumed += basins.resumed or 0
        samples = partial(job.starts.drawn, job.model.variables) if isinstance(job.starts, Samples) else None
        return replace(basins, labels=np.asarray(basins.labels), resumed=None, _samples=samples, settle_time=None)

    def maps(self) -> Maps:
        """The map of each member, under labels of its own."""
        defined, own = self._defined(), dict[int, Basins]()
        with running_on(self.runner.devices[0]):
            parts = list(self._shared(list(self._groups(defined)))) if self._can_share(defined) else []
            left = np.setdiff1d(defined, np.concatenate([defined[:0], *(part.served for part in parts)])).tolist()
            with ticking(bar(self.runner.progress, "mapping single values", "maps", len(left))) as shown:
                for member in left:
                    try:
                        own[member] = self._own_map(member)
                    except InputError as error:
                        if self.grid is not None or isinstance(error.__cause__, OSError):
                            raise
                        self.undefined[member] = str(error)
                    shown.update()
        if len(self.undefined) == len(self.values):
            raise InputError(f"no draw could be mapped. At the first, {next(iter(self.undefined.values()))}")
        return Maps(self.names, self.values, parts, own, self.undefined)
