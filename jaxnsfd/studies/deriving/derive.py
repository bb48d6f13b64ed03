"""Deriving a scheme for a model. A formula that fails its check is never written."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from jaxnsfd.basins.starts.prelude import after_prelude
from jaxnsfd.basins.starts.region import notes_on, posed, searchable
from jaxnsfd.errors import InputError, SolverWarning, listed, positive
from jaxnsfd.jobs.progress import activity
from jaxnsfd.models.constants import MOST_WRITTEN_OUT_TO_SWITCH
from jaxnsfd.models.formulas.closed_form import Formulas, size_of
from jaxnsfd.models.formulas.parser import NAME
from jaxnsfd.models.model import Model, check_deterministic, network_of, system_of, with_system
from jaxnsfd.models.network.form import as_plain_model
from jaxnsfd.models.space import space_of, why_negative
from jaxnsfd.models.structure.choices import Choices
from jaxnsfd.models.structure.simpler import unforced
from jaxnsfd.models.structure.totals import balance_of, total_text, totals_of
from jaxnsfd.models.switching.lasting import lasting
from jaxnsfd.models.system import SymbolicSystem
from jaxnsfd.schemes import SchemeChoice, equations_for
from jaxnsfd.schemes.method import Method
from jaxnsfd.stability.conservation import lost_totals
from jaxnsfd.stability.equilibria import stepped_equilibrium
from jaxnsfd.stability.method import method_for
from jaxnsfd.stability.multipliers import first_bad_step
from jaxnsfd.stability.roots import Root, is_inside, q_min, roots_of
from jaxnsfd.studies.deriving import checks
from jaxnsfd.studies.deriving.constants import (
    LONGEST_WRITTEN_OUT,
    MOST_DERIVED,
    MOST_OPERATIONS,
    TOLERANCE,
    WORST_POINT,
)
from jaxnsfd.studies.deriving.document import Material, document
from jaxnsfd.studies.deriving.equilibria import ClosedForms, condition_formulas, jury_values
from jaxnsfd.studies.deriving.notation import Notation
from jaxnsfd.studies.deriving.record import (
    Checked,
    Condition,
    Derivation,
    DerivedEquilibrium,
    Reproduction,
    check_folder,
)
from jaxnsfd.studies.deriving.reproduction import infected_variables, next_generation
from jaxnsfd.studies.deriving.step_file import error_of_file, is_too_long, step_file
from jaxnsfd.studies.deriving.steps import WRITERS, WrittenStep, differentiated, multiplied_out, plainly


def _with_formulas(model: Model) -> Model:
    check_deterministic(model)
    most = MOST_WRITTEN_OUT_TO_SWITCH if network_of(model) else MOST_DERIVED
    if len(model.variables) > most:
        raise InputError(
            f"derive writes out up to {most} variables of such a model, and this has {len(model.variables):,}. "
            "Derive a smaller one; equilibria --dt gives the multipliers of a large one."
        )
    if not isinstance(system_of(model := as_plain_model(model)), SymbolicSystem):
        raise InputError("a JAX function has no formulas to derive from. Write the model as a model file.")
    return model


def _autonomous(model: Model) -> Model | None:
    """The model whose equilibria are sought. Any totals are held at the default start's levels."""
    if system_of(unforced(lasting(model)[0])).uses_time:
        return None
    return posed(unforced(after_prelude(searchable(model))), may_grow=True)


def _totals(model: Model, method: Method) -> dict[str, bool]:
    """A Patankar scheme keeps one sum of the totals for each set of variables that share some."""
    totals = list(totals_of(model))
    if totals and method.scheme.needs == "flows":
        groups, weights = map(np.array, balance_of(model))
        totals += [weights * (groups == group) for group in np.unique(groups[groups > 0])]
    lost = {total_text(model, total) for total in lost_totals(model, method, np.array(totals))}
    return {(text := total_text(model, total)): text not in lost for total in totals}


def _written_out(texts: Mapping[str, str], wanted: Iterable[sympy.Expr]) -> tuple[list[str], dict[str, str]]:
    """The wanted stages with all others put in, and no definitions. If that is too long, the stages that they need."""
    full, names = {}, list(map(str, wanted))
    needed, lengths = set(names), dict[str, int]()
    for name, text in reversed(list(texts.items())):
        needed.update(re.findall(NAME, text) if name in needed else ())
    stages = {name: text for name, text in texts.items() if name in needed}
    for name, text in stages.items():
        lengths[name] = len(text) + sum(lengths.get(word, 0) for word in re.findall(NAME, text))
    if sum(lengths.get(name, 0) for name in names) > LONGEST_WRITTEN_OUT:
        return [texts.get(name, name) for name in names], stages
    for name, text in stages.items():
        full[name] = re.sub(NAME, lambda word: f"({full[word[0]]})" if word[0] in full else word[0], text)
    return [full.get(name, name) for name in names], {}


@dataclass
class _Work:
    """Derives the parts in turn. Each goes into the material for the document once it has passed its check."""

    material: Material
    dt: float | None
    notes: list[str]
    errors: dict[str, float] = field(default_factory=dict)

    @property
    def phi(self) -> str:
        method = self.material.method
        return "(1 - exp(-q*dt))/q" if method.scheme.denominator and method.q else "dt"

    @property
    def assumptions(self) -> tuple[str, ...]:
        return tuple(f"{self.material.notation.text(formula)} >= 0" for formula in self.material.assumed)

    def texts(self, formulas: Formulas) -> dict[str, str]:
        return {symbol.name: self.material.notation.text(formula) for symbol, formula in formulas.items()}

    def passes(self, errors: Mapping[str, float]) -> bool:
        if failed := [name for name, error in errors.items() if not error <= WORST_POINT]:
            self.notes.append(
                f"Formulas are left out, since the check of the {listed(failed)} against the running model failed, "
                "or could not be made. Is the model defined and smooth all over its box?"
            )
            warnings.warn(self.notes[-1], SolverWarning, stacklevel=5)
        self.errors |= {} if failed else errors
        return not failed

    def write_step(self, boxed: Model) -> checks.Points:
        """Writes the split and the step, and gives the points at which they are checked."""
        material, step, scheme = self.material, self.material.step, self.material.method.scheme
        split = step.split() if boxed.kind != "map" and not why_negative(material.model) else {}
        if scheme.name not in WRITERS or scheme.digest:
            reason = "it is a function of yours" if scheme.digest else "each stage solves a system with the Jacobian"
            self.notes.append(f"{scheme.name} has no closed form to write out, since {reason}.")
        elif sum(map(size_of, step.rates.values())) > MOST_OPERATIONS:
            self.notes.append(f"The step is not written out, since the equations have over {MOST_OPERATIONS:,} terms.")
        else:
            WRITERS[scheme.name](step)
        signs = step.system.signs(step.equations.signs)
        material.assumed = sorted((formula for formula in step.decided.assumed if signs.of(formula) != 1), key=str)
        points = checks.Points.at_random(checks.nearby_models(boxed, material.assumed), material.method)
        gains = {x: multiplied_out(plainly(gain), x) for x, (gain, _) in split.items()}
        losses = {x: plainly(loss) for x, (_, loss) in split.items()}
        if split and self.passes({"gains and losses": checks.error_of_split(points, step.notation, gains, losses)}):
            material.gains, material.losses = gains, losses
        return points

    def update_and_jacobian(self, points: checks.Points) -> tuple[Any, Any, dict[str, str]]:
        """Their texts, and the definitions that these need."""
        material, notation, variables = self.material, self.material.notation, self.material.model.variables
        if not (stages := {symbol: plainly(formula) for symbol, formula in material.step.stages.items()}):
            return None, None, {}
        slopes, entries = differentiated(notation, stages)
        texts = self.texts(stages | slopes)
        if not self.passes(checks.errors_of_step(points, material.step, texts, entries, self.phi)):
            return None, None, {}
        material.stages, material.slopes, size = stages, slopes, len(variables)
        values, definitions = _written_out(texts, notation.new.values())
        cells, more = _written_out(texts, chain(*entries))
        rows = tuple(tuple(cells[i : i + size]) for i in range(0, len(cells), size))
        return (
            dict(zip(variables, values)),
            rows,
            {x: text for x, text in texts.items() if x in definitions or x in more},
        )

    def step_file(self, points: checks.Points) -> str | None:
        material = self.material
        if self.dt is None or not material.stages:
            return None
        if not is_too_long(material.step):
            text = step_file(material.model, material.method, self.dt, material.step, self.phi, self.assumptions)
            with suppress(InputError):  # it nests too deeply
                return text if self.passes({"step file": error_of_file(text, points, self.dt)}) else None
        self.notes.append("There is no step file, since its stages are over the limit of a model file's formulas.")
        return None

    def _equilibrium(self, model: Model, root: Root, formulas: Formulas | None) -> DerivedEquilibrium:
        degree, is_map, method = space_of(model).dimension, model.kind == "map", self.material.method
        is_smooth = root.smooth and root.on_switch is None
        names = condition_formulas(degree) if is_smooth else []
        eigenvalues = root.eigenvalues if root.on_switch is None else root.on_switch
        has_limit = is_smooth and root.stability == "stable" and not is_map
        limit = first_bad_step(model, method, root.state) if has_limit else np.inf
        found = DerivedEquilibrium(
            root.state.copy(),
            self.texts(formulas) if formulas else None,
            eigenvalues.copy(),
            root.stability,
            root.isolated,
            conditions=tuple(Condition(name, None) for name in names),
            stable_below=limit if np.isfinite(limit) else None,
        )
        if not is_smooth or (self.dt is None and not is_map):
            return found
        stepped = stepped_equilibrium(model, method, self.dt or 1.0, root, degree)
        coefficients, values = jury_values(stepped.multipliers, stepped.step_stability == "marginal")
        return replace(
            found,
            conditions=tuple(map(Condition, names, values.tolist())),
            multipliers=stepped.multipliers,
            coefficients=coefficients,
            step_stability=stepped.step_stability,
        )

    def equilibria(self, forms: ClosedForms, trial_dt: float) -> tuple[DerivedEquilibrium, ...]:
        """One point stands for all of a line of equilibria that has a closed form."""
        material, model, found = self.material, forms.model, []
        roots = [root for root in roots_of(model) if is_inside(model, root.state)]
        for root, formulas in zip(roots, forms.of_all(roots)):
            if root.isolated or not formulas or formulas not in material.closed_forms:
                found.append(self._equilibrium(model, root, formulas))
                material.closed_forms.append(formulas)
                material.linearisations.append(forms.linearisation(formulas, root) if formulas else None)
        regular = np.array([root.state for root in roots if root.smooth and root.on_switch is None])
        if material.stages and material.step.polynomial and len(regular) and system_of(model) is material.step.system:
            there = checks.Points([model], material.method, regular, *np.outer([trial_dt, 0], np.ones(len(regular))))
            material.has_short_form = checks.error_at_equilibria(there, material.step) <= TOLERANCE
        return tuple(found)

    def reproduction(self, forms: ClosedForms, infected: list[sympy.Symbol]) -> Reproduction:
        self.material.generations = found = next_generation(forms, infected)
        self.notes += found.notes
        formula = None if found.formula is None else self.material.notation.text(found.formula)
        return Reproduction(formula, found.value, found.elasticities, self.texts(found.new_infections), found.state)


def _derive(
    model: Model, scheme: SchemeChoice, dt: float | None, q: float | None, infected: list[sympy.Symbol]
) -> Derivation:
    autonomous, notes = _autonomous(model), []
    if autonomous is None:
        notes.append("The equations or events use the time, so there are no equilibria.")
        if infected:
            raise InputError(
                "the equations use the time, so they have no next-generation matrix. Leave out --infected."
            )
    if system_of(model).events:
        notes.append("The formulas and their checks leave out the events, which fire at the end of a step.")
    boxed = model if model.box or autonomous is None else autonomous  # it says where the states lie
    if scheme is None and model.kind != "map" and not why_negative(model):
        scheme = "nsfd"
    method = method_for(boxed if system_of(boxed) is system_of(model) else model, scheme, q)
    notation = Notation(model, method.scheme.denominator is not None)
    step = WrittenStep(notation, equations_for(model, method.scheme), Choices(model.parameters))
    work = _Work(Material(model, method, notation, step), dt, notes)
    points = work.write_step(with_system(boxed, system_of(model)))
    update, jacobian, definitions = work.update_and_jacobian(points)
    file, forms = work.step_file(points), None if autonomous is None else ClosedForms(autonomous)
    equilibria = work.equilibria(forms, points.dts[0]) if forms else ()
    r0 = work.reproduction(forms, infected) if forms and infected else None
    result = Derivation(
        *(model.name, model.variables, method.scheme.name, dt, method.q),
        q_min=q_min(boxed) if method.scheme.takes_q else None,
        phi=None if model.kind == "map" else work.phi,
        symbols={"phi": notation.phi.name, "q": notation.q.name},
        update=update,
        jacobian=jacobian,
        definitions=definitions,
        assumptions=work.assumptions,
        totals=_totals(model, method),
        equilibria=equilibria,
        r0=r0,
        checked=Checked(len(points.states), work.errors),
        notes=(*notes, *(notes_on(autonomous) if autonomous else ())),
    )
    return replace(result, _document=document(result, work.material), _step_file=file)


def derive(
    model: Model,
    scheme: SchemeChoice = None,
    *,
    dt: float | None = None,
    q: float | None = None,
    infected: Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: bool = True,
) -> Derivation:
    """A scheme written out for this model, with its Jacobian, the equilibria and Jury's conditions at each.

    The scheme is nsfd wherever states stay non-negative, and otherwise rk4. With `dt`, the conditions have values,
    and the step is also a model file. `infected` names the compartments from which R₀ is derived. Every formula is
    checked against the running step and `jax.jacfwd`. A notebook shows the whole document, and `out` stores it.

    >>> from jaxnsfd import load_model
    >>> derive(load_model("logistic")).update
    {'x': 'x*(phi*r + 1)/(1 + phi*r*x/E)'}
    """
    model, dt = _with_formulas(model), None if dt is None else positive("dt", dt)
    if model.kind == "map" and (dt is not None or q is not None):
        raise InputError("this model is a map, which is iterated as it stands. Leave out the scheme, dt and q.")
    names = [] if infected is None else infected_variables(model, infected)
    if out is not None:
        check_folder(Path(out), force)
    with activity(progress, "deriving"):
        result = _derive(model, scheme, dt, q, names)
    if out is not None:
        result.write(out, force)
    return result
