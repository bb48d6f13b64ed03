"""How the maps of basins under several schemes and steps differ from the differential equation's."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.attractors.matching import counterparts, renumbered
from jaxnsfd.basins.solvers.options import Solver
from jaxnsfd.basins.solvers.time_scales import fastest_rate
from jaxnsfd.basins.starts.layout import starts_for
from jaxnsfd.basins.starts.region import settling
from jaxnsfd.errors import InputError, SolverWarning, positive, printable
from jaxnsfd.integrate.labels import UNDECIDED
from jaxnsfd.jobs.constants import MOST_IN_MEMORY
from jaxnsfd.jobs.folder import check_new_file, holds_text, write_text
from jaxnsfd.jobs.progress import bar
from jaxnsfd.jobs.runner import runner_for
from jaxnsfd.models.model import Model, check_deterministic, is_large, system_of
from jaxnsfd.models.space import space_of
from jaxnsfd.records import plain
from jaxnsfd.schemes import SchemeChoice, scheme_identity, scheme_named
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.method import method_for, stays_positive
from jaxnsfd.stability.multipliers import step_limits
from jaxnsfd.stability.roots import is_inside, roots_at_hand
from jaxnsfd.studies.constants import AUDIT_GRIDS, AUDIT_OCTAVES, LABELS_CHANGED, MOST_VALUES
from jaxnsfd.studies.convergence import StepError, errors_latex, errors_text, step_errors
from jaxnsfd.studies.maps.job import Job
from jaxnsfd.studies.maps.record import solver_text
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.maps.series import series
from jaxnsfd.text import Printed, percent, point, table

NEVER = -1  # in a map of first failures
ERRORS_FILE = "errors.tex"


@dataclass(frozen=True, eq=False)
class Spurious:
    kind: str
    state: np.ndarray
    period: float | None
    fraction: float


@dataclass(frozen=True, eq=False)
class StepAudit:
    """What one scheme does at one step size. The figures are shares of the starts."""

    dt: float
    went_negative: float
    wrong_basin: float  # ends anywhere else than under the differential equation, if that one's end is known
    diverged: float  # or turned non-finite
    undecided: float
    spurious: tuple[Spurious, ...]
    safe: bool


@dataclass(frozen=True, eq=False)
class SchemeAudit:
    scheme: str
    q: float | None
    stable_below: float | None
    monotone_below: float | None
    largest_safe: float | None  # it and every smaller step tried were safe
    verdict: str
    steps: tuple[StepAudit, ...]
    first_wrong: np.ndarray = field(repr=False)  # for each start, the index of the first step that misplaces it, or -1

    def __str__(self) -> str:
        rows = [
            [
                f"{s.dt:.6g}",
                *map(percent, (s.went_negative, s.diverged, s.wrong_basin)),
                "yes" if s.safe else "no",
                _list(s),
            ]
            for s in self.steps
        ]
        limits = (("stable", self.stable_below), ("free of oscillation", self.monotone_below))
        linear = "; ".join(f"{name} " + (f"below dt = {dt:.6g}" if dt else "at every step") for name, dt in limits)
        header = ("dt", "went negative", "diverged", "wrong basin", "safe", "spurious attractors")
        title = self.scheme + ("" if self.q is None else f", q = {self.q:.6g}")
        return f"{title}. Attracting equilibria stay {linear}.\n{table(header, rows, (0, 1, 2, 3))}"


def _list(step: StepAudit) -> str:
    shown = [f"{s.kind} at {point(s.state, 3, 3)}" for s in sorted(step.spurious, key=lambda s: -s.fraction)[:2]]
    return ", ".join(shown + [f"{len(step.spurious) - 2} more"] * (len(step.spurious) > 2))


@dataclass(frozen=True, eq=False)
class Audit(Printed):
    model: str
    reference: Basins  # the differential equation's map
    schemes: tuple[SchemeAudit, ...]
    resumed: int | None = None
    errors: tuple[StepError, ...] = ()  # from the default start, if they were asked for
    errors_at: float | None = None
    reference_error: float | None = None  # a bound on the error of the solution that they are measured against
    _latex: str = field(default="", repr=False)

    def latex(self) -> str:
        """The table of errors and orders, as a LaTeX document."""
        if not self.errors:
            raise InputError("this audit has no table of errors. Give errors_at, the time at which they are taken.")
        return self._latex

    def summary(self) -> dict[str, Any]:
        schemes = [{key: value for key, value in vars(s).items() if key != "first_wrong"} for s in self.schemes]
        head = {"model": self.model, "variables": self.reference.variables, "starts": self.reference.starts}
        resumed = {} if self.resumed is None else {"resumed": self.resumed}
        errors = {key: getattr(self, key) for key in ("errors", "errors_at", "reference_error") if self.errors}
        return dict(plain(head | resumed | {"schemes": schemes, "reference": self.reference.summary()} | errors))

    def __str__(self) -> str:
        truth = self.reference
        head = f"{printable(self.model)}\n{truth.starts:,} starts, compared with {solver_text(truth)}"
        if truth.undecided:
            head += f", under which {percent(truth.undecided / truth.starts)} are undecided and are not compared"
        verdicts = "\n".join(f"{scheme.scheme}: {scheme.verdict}" for scheme in self.schemes)
        errors = [errors_text(self.errors, self.errors_at, self.reference_error or 0)] if self.errors_at else []
        return "\n\n".join([head, *map(str, self.schemes), *errors, verdicts])


def _faults(step: StepAudit, reference: Basins, stable_below: float | None) -> list[str]:
    # Going negative is the scheme's fault only if the equation's own solutions do not.
    allowed = reference.went_negative / reference.starts + LABELS_CHANGED if reference.went_negative else 0
    faults = {
        f"{percent(step.went_negative)} of starts go negative": step.went_negative > allowed,
        f"{percent(step.wrong_basin)} end in the wrong place": step.wrong_basin > LABELS_CHANGED,
        "there is a spurious attractor": bool(step.spurious),
        "a stable equilibrium is unstable": stable_below is not None and step.dt >= stable_below,
    }
    return [fault for fault, found in faults.items() if found]


def _verdict(steps: Sequence[StepAudit], faults: Sequence[list[str]]) -> tuple[float | None, str]:
    first = next((i for i, found in enumerate(faults) if found), None)
    if first is None:
        return steps[-1].dt, f"safe at every step tried, up to dt = {steps[-1].dt:.6g}."
    *others, last = faults[first]
    failure = f"At dt = {steps[first].dt:.6g}, {', '.join(others) + ' and ' * bool(others)}{last}."
    if first == 0:
        return None, f"not safe even at the smallest step tried. {failure}"
    return steps[first - 1].dt, f"the largest safe step tried is dt = {steps[first - 1].dt:.6g}. {failure}"


def audit_scheme(model: Model, method: Method, reference: Basins, maps: Iterable[Basins]) -> SchemeAudit:
    """Compares a scheme's maps, which come in the order of ascending steps, with the reference."""
    stable = [
        root.state for root in roots_at_hand(model) if root.stability == "stable" and is_inside(model, root.state)
    ]
    stable += [a.state for a in reference.attractors if a.kind == "equilibrium" and not is_inside(model, a.state)]
    stable_below, monotone_below = step_limits(
        model, method, [] if system_of(model).uses_time or is_large(model) else stable
    )
    truth = np.asarray(reference.labels)
    first_wrong, steps, faults = np.full(truth.shape, NEVER, np.int16), [], []
    for index, basins in enumerate(maps):
        counterpart = counterparts(space_of(model), basins.attractors, reference.attractors)
        labels = np.asarray(basins.labels)
        both_lost = (labels < UNDECIDED) & (truth < UNDECIDED)
        # An attractor with no counterpart gets a label that none of the reference's has.
        names = dict(enumerate(np.where(counterpart < 0, len(reference.attractors), counterpart).tolist()))
        wrong = (renumbered(labels, names, np.int32) != truth) & (truth != UNDECIDED) & ~both_lost
        first_wrong[wrong & (first_wrong == NEVER)] = index
        # An equilibrium of the model that only this step leads to is a wrong ending, but no spurious one.
        unmatched = [
            a for a, i in zip(basins.attractors, counterpart) if i < 0 and (a.spurious or a.kind != "equilibrium")
        ]
        counts = basins.went_negative, int(wrong.sum()), basins.diverged + basins.non_finite, basins.undecided
        negative, misplaced, diverged, undecided = (count / basins.starts for count in counts)
        spurious = tuple(Spurious(a.kind, a.state, a.period, a.fraction) for a in unmatched)
        step = StepAudit(basins.dt, negative, misplaced, diverged, undecided, spurious, True)
        faults.append(_faults(step, reference, stable_below))
        steps.append(replace(step, safe=not faults[-1]))
    limits = stable_below, monotone_below
    return SchemeAudit(method.scheme.name, method.q, *limits, *_verdict(steps, faults), tuple(steps), first_wrong)


def audit(
    model: Model,
    schemes: Sequence[SchemeChoice] | None = None,
    dts: Sequence[float] | None = None,
    *,
    grid: int | None = None,
    samples: int | None = None,
    errors_at: float | None = None,
    q: float | None = None,
    max_steps: int | None = None,
    device: str | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> Audit:
    """For each scheme and step, the shares of starts that go negative, diverge or end in the wrong basin.

    By default it tries euler, rk4 and, where it applies, nsfd, at seven steps around the model's fastest time.
    `errors_at` adds the error at that time of the run from the default start, and the observed order.

    >>> from jaxnsfd import load_model
    >>> audit(load_model("logistic"), ["euler"], [0.5, 1.5]).schemes[0].largest_safe
    0.5
    """
    check_deterministic(model)
    if model.kind == "map":
        raise InputError("this model is a map, so it has no step size to audit. Use basins.")
    starts = starts_for(model, AUDIT_GRIDS.get(len(model.box)) if grid is None and samples is None else grid, samples)
    if starts.count > MOST_IN_MEMORY:
        raise InputError(f"an audit compares at most {MOST_IN_MEMORY:,} starts. Use a smaller grid, or fewer samples.")
    if schemes is None:
        schemes = ["euler", "rk4", *["nsfd"] * (stays_positive(model) or q is not None)]
    chosen: list[Any] = list(dict.fromkeys([schemes] if isinstance(schemes, str) or callable(schemes) else schemes))
    takes_q = [scheme_named(model, scheme).takes_q for scheme in chosen]
    methods = [method_for(model, scheme, q if takes else None) for scheme, takes in zip(chosen, takes_q)]
    if q is not None and not any(takes_q):
        warnings.warn("q belongs to nsfd, wood and nsfd2, none of which is audited.", stacklevel=2)
    if dts is None:
        multiples = 2.0 ** np.arange(-AUDIT_OCTAVES, AUDIT_OCTAVES + 1)
        dts = [float(f"{dt:.2g}") for dt in multiples / fastest_rate(settling(model))]
    steps = sorted({positive("dt", dt) for dt in np.ravel(dts).tolist()})
    if not methods or not 0 < len(steps) <= MOST_VALUES:
        raise InputError(f"an audit needs at least one scheme, and from 1 to {MOST_VALUES:,} steps.")
    solvers = [[Solver(s, dt, m.q, max_steps).checked(model) for dt in steps] for s, m in zip(chosen, methods)]
    until = None if errors_at is None else positive("errors_at", errors_at)
    errors, doubt, latex = tuple[StepError, ...](), None, ""
    if until is not None:
        errors, doubt = step_errors(model, list(zip(chosen, methods)), steps, until)
        latex = errors_latex(model.name, model.start, {m.scheme.name: m.q for m in methods}, errors, until)
        if out is not None and not holds_text(Path(out) / ERRORS_FILE, latex):
            check_new_file(Path(out) / ERRORS_FILE, force)
    reference_job = Job(model, starts, Solver(max_steps=max_steps, tight=True).checked(model))
    identity = reference_job.identity() | {
        "schemes": [scheme_identity(model, scheme) for scheme in chosen],
        "dts": steps,
        "q": q,
    }
    with (
        runner_for(device, scheduler, progress) as runner,
        series(runner, out, "audit", identity, force) as runs,
        bar(progress, "auditing", "maps", len(methods) * len(steps)) as shown,
    ):

        def maps(number: int) -> Iterator[Basins]:
            for solver in solvers[number]:
                yield runs.map(f"{number}-{solver.dt!r}", Job(model, starts, solver))
                shown.update()

        reference = runs.map("reference", reference_job)
        audits = tuple(audit_scheme(settling(model), method, reference, maps(n)) for n, method in enumerate(methods))
        result = Audit(model.name, reference, audits, runs.resumed, errors, until, doubt, latex)
        runs.finish(result.summary)
        if out is not None and errors:
            write_text(Path(out) / ERRORS_FILE, latex)
    for warning in reference.warnings:
        warnings.warn(f"The reference itself is in doubt. {warning}", SolverWarning, stacklevel=2)
    return result
