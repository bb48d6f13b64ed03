"""The one builder of a map's record: for a single map, for each map of a sweep, and for a preview."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from jaxnsfd.analysis.measures import interval
from jaxnsfd.attractors.distance import thinned
from jaxnsfd.attractors.kinds.heteroclinic import HeteroclinicCycle
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.record import Attractor, described
from jaxnsfd.basins.loop import MapState
from jaxnsfd.basins.starts.given import Given
from jaxnsfd.basins.starts.layout import Samples, Starts
from jaxnsfd.basins.starts.nodes import NodeShocks
from jaxnsfd.basins.starts.region import notes_on, totals_text
from jaxnsfd.basins.verification.evidence import Tally
from jaxnsfd.basins.verification.verdict import Findings, solver_findings, verdict_on
from jaxnsfd.basins.verification.witness import Testimony
from jaxnsfd.errors import listed
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.regions.host import Deadline, LastingCondition
from jaxnsfd.models.model import Model, frame_of, is_large, system_of
from jaxnsfd.models.space import REACH, why_negative
from jaxnsfd.models.structure.rotation import references_of
from jaxnsfd.models.structure.zeros import kept_non_negative
from jaxnsfd.models.switching.lasting import lasting
from jaxnsfd.stability.conservation import conservation_warning
from jaxnsfd.studies.constants import OUTLINE_STATES
from jaxnsfd.studies.maps.hints import objection_warning, tally_hints
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.telling import columns_text, telling
from jaxnsfd.text import point


def _keeps_signs(dynamics: Dynamics) -> bool:
    """Whether the equations keep non-negative all the variables for which going negative is counted."""
    model, space = dynamics.model, dynamics.space
    if model.kind == "map" or (is_large(model) and not space.non_negative.any()):
        return False
    return bool(kept_non_negative(model, space.low)[space.non_negative].all()) or (
        not system_of(model).events and not why_negative(model, REACH)
    )


def _loop_text(model: Model, loop: HeteroclinicCycle) -> str:
    columns = telling(model.variables, list(loop.saddles), model.box)
    names, saddles = columns_text(model.variables, columns), [point(saddle[columns]) for saddle in loop.saddles]
    if loop.connections > len(saddles):
        return f"Several loops pass through the saddles {names} = {', '.join(saddles)}, and count as one attractor."
    return f"Starts go ever more slowly round the loop {names} = {' → '.join([*saddles, saddles[0]])}."


def attractor_record(label: int, known: KnownAttractor, **more: Any) -> Attractor:
    """The record of an attractor whose starts are yet to be counted."""
    more |= {"state": known.state.copy(), "bounds": known.bounds, "name": getattr(known, "name", None)}
    more |= {"exponent_errors": known.exponent_errors, "saddles": getattr(known, "saddles", None)}
    outline = thinned(known.outline, OUTLINE_STATES)
    return described(label, known.kind, outline, period=known.period, exponents=known.exponents, **more)


def heading(model: Model, starts: Starts, dynamics: Dynamics, choice: str) -> Basins:
    """A record of what was run, with no labels and nothing counted."""
    given = starts if isinstance(starts, Given) else None
    varying = set(np.array(model.variables)[starts.varying].tolist())
    is_fixed = not isinstance(starts, NodeShocks)
    return Basins(
        model=model.name,
        variables=model.variables,
        parameters=dict(model.parameters),
        box=model.box,
        fixed={name: value for name, value in model.start.items() if name not in varying and is_fixed},
        scheme=dynamics.method.scheme.name,
        dt=dynamics.dt,
        q=dynamics.method.q,
        choice=choice,
        starts=starts.count,
        seed=starts.seed if isinstance(starts, Samples) and not given else None,
        rtol=dynamics.rtol or None,
        totals=totals_text(model),
        notes=notes_on(model, given.notes if given else None),
        given=given is not None,
        names=given.names if given else (),
        large=is_large(model),
        _samples=partial(starts.drawn, model.variables) if isinstance(starts, Samples) else None,
    )


def counted(
    head: Basins, tally: Tally, labels: Any, attractors: Sequence[tuple[int, Attractor]], **more: Any
) -> Basins:
    """The record with its labels and counts. Each attractor comes with its place among the tally's attractors."""
    infeasible, non_finite, diverged, undecided, *counts = tally.counts
    feasible, records = sum(tally.counts) - infeasible, []
    for place, attractor in attractors:
        count = counts[place] if place < len(counts) else 0
        error = None if head.seed is None else interval(count, feasible)
        records.append(replace(attractor, count=count, fraction=count / feasible, interval=error))
    return replace(
        head,
        attractors=tuple(sorted(records, key=lambda attractor: attractor.label)),
        diverged=diverged,
        non_finite=non_finite,
        undecided=undecided,
        infeasible=infeasible,
        went_negative=tally.went_negative,
        checked=tally.confirmed,
        labels=labels,
        **more,
    )


def _time_text(dynamics: Dynamics, times: Any) -> str:
    """A time or, in a batch, the range of the members' times."""
    times = times * (1 if dynamics.units is None else dynamics.units)
    return " to ".join(dict.fromkeys(f"{time:.4g}" for time in (np.min(times), np.max(times))))


def _notes(given: Model, state: MapState) -> Iterator[str]:
    dynamics, regions = state.mapper.dynamics, [region for own in state.mapper.wide.by_label for region in own]
    model = dynamics.model
    if system_of(lasting(given)[0]).uses_time and not system_of(model).uses_time:
        yield "Parameters of 0 switch off all that depends on t, so the model is treated as autonomous."
    if (held := frame_of(model).held) and held.absent:
        yield (
            f"Every start has {listed(model.variables[i] for i in held.absent)} at 0, where the equations keep "
            f"{'them' if len(held.absent) > 1 else 'it'}. The attractors are those of that invariant face, and "
            "their invaders are the absent variables that would grow there."
        )
    for loop in (a for a in state.discovery.attractors if isinstance(a, HeteroclinicCycle)):
        yield _loop_text(model, loop)
    if len(references := np.setdiff1d(references_of(model), -1)):
        names = listed(model.variables[i] for i in references)
        yield f"States that differ by a common rotation count as one. Their angles are measured from {names}."
    if durations := [region.duration for region in regions if isinstance(region, LastingCondition)]:
        time = _time_text(dynamics, np.max(durations, axis=0))
        yield f"An outcome is met once its condition has held for a time of {time}, or at rest."
    for deadline in (region for region in regions if isinstance(region, Deadline)):
        yield f"A start ends elsewhere unless it has arrived by t = {_time_text(dynamics, deadline.time)}."


@dataclass(frozen=True, eq=False)
class Reporter:
    """The builder of a finished loop's records: of one map, or of one for each member of a batch of parameters."""

    heading: Basins
    testimony: Testimony | None
    findings: Findings
    of_a_rerun: dict[str, Any]  # the fields of a map that the accurate solver has run again

    @classmethod
    def of(cls, model: Model, starts: Starts, state: MapState) -> Self:
        """The starts are those of one map."""
        witness, dynamics, pilot = state.witness, state.mapper.dynamics, state.selection.pilot
        testimony = witness.testimony(state.mapper) if witness else None
        head = heading(model, starts, dynamics, state.selection.reason)
        warnings = objection_warning(state, testimony), conservation_warning(dynamics.model, dynamics.method)
        head = replace(
            head,
            dt=dynamics.dt if dynamics.control is None else float(np.median(pilot.times / pilot.attempts.clip(1))),
            atol=state.solver.atol,
            notes=(*head.notes, *_notes(model, state)),
            warnings=(*state.selection.warnings, *filter(None, warnings)),
            keeps_signs=_keeps_signs(dynamics),
        )
        rerun: dict[str, Any] = {}
        if accurate := state.mapper.accurate:
            reason = "run again, as its check had failed"
            rerun = {"scheme": accurate.method.scheme.name, "q": None, "rtol": accurate.rtol, "choice": reason}
        findings = solver_findings(state.selection, testimony, witness.solver.name if witness else "")
        return cls(head, testimony, findings, rerun)

    def basins(
        self,
        tally: Tally,
        labels: Any,
        attractors: Sequence[tuple[int, Attractor]],
        hints: Sequence[str],
        member: int | None = None,
        **more: Any,
    ) -> Basins:
        verdict, witness = verdict_on(tally, self.findings), self.testimony.counted(member) if self.testimony else None
        reasons, warnings = verdict.reasons, self.heading.warnings
        if witness and not witness.checked and member is not None:
            reasons += ("The witness ran at other values of the sweep, which share this map's solver.",)
        if tally.refuted:
            warnings += (
                f"{tally.refuted:,} early stops end elsewhere when they are run on, even with the smallest capture "
                "regions, so some labels are wrong. A long transient may pass for an attractor: look with simulate.",
            )
        more |= self.of_a_rerun if tally.rerun else {}
        more |= {"hints": (*hints, *tally_hints(tally)), "warnings": warnings, "witness": witness}
        return counted(self.heading, tally, labels, attractors, verdict=verdict.word, verdict_reasons=reasons, **more)
