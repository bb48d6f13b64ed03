"""An SBML model as the text of a model file.

Every identifier keeps its name. A species is its concentration, or with `amounts` its amount, whichever of the two
it stands for in the SBML formulas. Where a rule moves its compartment, the size may jump, or depend on the species.
There the quantity that SBML itself follows is kept, under a new name, and the species is defined from it.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import sympy

from jaxnsfd.errors import InputError, printable, quoted
from jaxnsfd.models.formulas.derivative import derivative
from jaxnsfd.models.formulas.evaluate import value_of
from jaxnsfd.models.formulas.functions import Undefined
from jaxnsfd.models.formulas.parser import names_in, parse
from jaxnsfd.models.formulas.printing import formula
from jaxnsfd.models.readers.sbml.document import unsupported
from jaxnsfd.models.readers.sbml.mathml import Writer, names_of
from jaxnsfd.models.readers.toml_file import Circular
from jaxnsfd.models.readers.translated import entry_line, model_text, number


class _Missing(InputError):
    """A value that the file does not give."""


def _stoichiometry(reference: Any) -> float:
    """libSBML turns a stoichiometryMath that is one fraction into a numerator and a denominator."""
    return float(reference.getStoichiometry() / (reference.getDenominator() or math.nan))


def _with_math(elements: Any, key: str) -> dict[str, Any]:
    return {getattr(element, key)(): element.getMath() for element in elements if element.isSetMath()}


class _AtStart:
    """The scope of formulas at time 0."""

    def __init__(self, translation: "Translation") -> None:
        self.translation = translation

    def value(self, name: str) -> str:
        return self.translation.at_start(name)

    def rate(self, name: str) -> str:
        return self.translation.frozen(self.translation.rate(name))

    def time(self) -> str:
        return "0"


@dataclass(eq=False)
class Translation:
    """Turns an SBML model into the text of a model file. `text` is called once, and fills in the tables."""

    model: Any
    amounts: bool
    parameters: dict[str, float] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)
    equations: dict[str, str] = field(default_factory=dict)
    starts: dict[str, str] = field(default_factory=dict)
    rates: dict[str, sympy.Expr] = field(default_factory=dict)
    pending: list[tuple[str, str]] = field(default_factory=list)

    def _read(self) -> None:
        """Indexes the model's parts by name, and checks that its rules and events set only what they may."""
        model, amounts = self.model, self.amounts
        self.writer = Writer({function.getId(): function for function in model.getListOfFunctionDefinitions()})
        self.assigned = _with_math((rule for rule in model.getListOfRules() if rule.isAssignment()), "getVariable")
        self.driven = _with_math((rule for rule in model.getListOfRules() if rule.isRate()), "getVariable")
        self.initial = _with_math(model.getListOfInitialAssignments(), "getSymbol")
        self.events = [
            (event, changes)
            for event in model.getListOfEvents()
            if event.isSetTrigger() and event.getTrigger().isSetMath()
            if (changes := _with_math(event.getListOfEventAssignments(), "getVariable"))
        ]
        self.jumping = {name for _, changes in self.events for name in changes}
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.reactions = {reaction.getId(): reaction for reaction in model.getListOfReactions()}
        self.given = self._given_values()
        self.taken = {*self.given, *self.species, *self.reactions}
        for name in {*self.assigned, *self.driven, *self.initial, *self.jumping} - self.taken:
            raise InputError(f"a rule or event sets {quoted(name)}, which the model does not declare. Declare it.")
        self.locals = {name: self._local_parameters(name) for name in self.reactions}
        self.changes = self._changes()
        for name in self.jumping & {*self.assigned, *self.reactions}:
            raise InputError(f"an event sets {quoted(name)}, which a formula defines. Remove one of the two.")
        names = [compartment.getId() for compartment in model.getListOfCompartments()]
        moved = {name for name in names if name in self.jumping or (name in self.assigned and self._moves(name))}
        self.kept_as = {
            name: self._fresh(f"{name}_{'concentration' if amounts else 'amount'}")
            for name, species in self.species.items()
            if self._compartment(name) in moved
            and (species.getHasOnlySubstanceUnits() or not self._has_rule(name)) != amounts
        }
        self.owners = {kept: name for name, kept in self.kept_as.items()}

    def _moves(self, name: str) -> bool:
        """Whether an assignment rule may reach anything but constants."""
        seen, pending = set[str | None](), set[str | None]([name])
        while pending:
            seen.add(part := pending.pop())
            if (
                part is None
                or part in self.species
                or part in self.reactions
                or part in self.driven
                or part in self.jumping
            ):
                return True
            pending |= names_of(self.assigned[part]) - seen if part in self.assigned else set()
        return False

    def _local_parameters(self, reaction: str) -> dict[str, str]:
        law, local = self.reactions[reaction].getKineticLaw(), {}
        for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
            if not parameter.isSetValue():
                raise self._missing(parameter.getId())
            local[parameter.getId()] = own = self._fresh(f"{reaction}_{parameter.getId()}")
            self.given[own] = parameter.getValue()
        return local

    def _symbolic(self, text: str, strict: bool = False) -> sympy.Expr:
        return parse(text, {name: sympy.Symbol(name) for name in names_in(text) if name in self.taken}, strict)

    def _readable(self, text: str) -> str:
        """A model file takes 1/0 for a mistake, and wants inf()."""
        try:
            self._symbolic(text, strict=True)
        except Undefined:
            return formula(self._symbolic(text), self.time())
        return text

    def _given_values(self) -> dict[str, float | None]:
        given = {p.getId(): p.getValue() if p.isSetValue() else None for p in self.model.getListOfParameters()}
        given |= {c.getId(): c.getSize() if c.isSetSize() else 1.0 for c in self.model.getListOfCompartments()}
        for reference, *_ in self._references():
            if reference.isSetId():
                stated = reference.isSetStoichiometry() or self.model.getLevel() == 2
                given[reference.getId()] = _stoichiometry(reference) if stated else None
        return given

    def _references(self) -> Iterator[tuple[Any, str, str]]:
        for name, reaction in self.reactions.items():
            yield from ((reference, "-", name) for reference in reaction.getListOfReactants())
            yield from ((reference, "+", name) for reference in reaction.getListOfProducts())

    def _changes(self) -> dict[str, list[tuple[Any, str, str]]]:
        """For each species, the references through which reactions change it. A catalyst's cancel."""
        changes, net = defaultdict(list), defaultdict[tuple[str, str], float](float)
        for reference, sign, reaction in self._references():
            if (name := reference.getSpecies()) not in self.species:
                raise InputError(
                    f"the reaction {quoted(reaction)} names the unknown species {quoted(name)}. Declare it."
                )
            varies = (
                reference.isSetStoichiometryMath()
                or self._has_rule(reference.getId())
                or reference.getId() in self.initial
                or reference.getId() in self.jumping
            )
            net[name, reaction] += float("nan") if varies else float(f"{sign}1") * _stoichiometry(reference)
            if not (self.species[name].getBoundaryCondition() or self.species[name].getConstant()):
                changes[name].append((reference, sign, reaction))
        return {name: [entry for entry in entries if net[name, entry[2]] != 0] for name, entries in changes.items()}

    def _has_rule(self, name: str) -> bool:
        return name in self.assigned or name in self.driven

    def _fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    @contextmanager
    def _working_on(self, task: str, name: str) -> Iterator[None]:
        if (task, name) in self.pending:
            raise Circular(f"the rules or initial assignments of {quoted(name)} are circular. Break the circle.")
        self.pending.append((task, name))
        try:
            yield
        finally:
            self.pending.pop()

    def _compartment(self, name: str) -> str | None:
        """The compartment of a species that has a concentration, and otherwise None."""
        if name not in self.species:
            return None
        if (compartment := self.model.getCompartment(self.species[name].getCompartment())) is None:
            raise InputError(f"the species {quoted(name)} is in no declared compartment. Declare one.")
        point = compartment.getSpatialDimensionsAsDouble() == 0 and not self._sized(compartment)
        return None if point else str(compartment.getId())

    def _sized(self, compartment: Any) -> bool:
        return compartment.isSetSize() or self._has_rule(compartment.getId()) or compartment.getId() in self.initial

    def _means_amount(self, name: str) -> bool:
        """Whether a name stands for an amount in the SBML formulas."""
        return name in self.species and bool(self.species[name].getHasOnlySubstanceUnits())

    def _holds_amount(self, name: str) -> bool:
        """Whether a name stands for an amount in the model file."""
        return self.amounts != (name in self.owners)

    def _converted(self, name: str, text: str, scope: Any, is_amount: bool, to_amount: bool) -> str:
        if (compartment := self._compartment(name)) is None or is_amount == to_amount:
            return text
        return f"({text if text.isidentifier() else f'({text})'}{'*' if to_amount else '/'}{scope.value(compartment)})"

    def _from_rule(self, name: str, rule: Any) -> str:
        owner, text = self.owners.get(name, name), self.writer.write(rule, self)
        return self._converted(owner, text, self, self._means_amount(owner), self._holds_amount(name))

    def _has_value(self, name: str) -> bool:
        if name in self.assigned or name in self.initial:
            return True
        if name in self.species:
            return bool(self.species[name].isSetInitialAmount() or self.species[name].isSetInitialConcentration())
        if name in self.reactions:
            law = self.reactions[name].getKineticLaw()
            return law is not None and bool(law.isSetMath())
        return self.given[name] is not None

    # The scope of formulas at any time.

    def value(self, name: str) -> str:
        if name not in self.given and name not in self.species and name not in self.reactions:
            raise InputError(f"a formula uses {quoted(name)}, which the model does not declare. Declare it.")
        if not (self._has_value(name) or name in self.driven or self.changes.get(name)):
            raise unsupported("a reaction with no kinetic law", name) if name in self.reactions else self._missing(name)
        kept = self.kept_as.get(name, name)
        return self._converted(name, kept, self, self._holds_amount(kept), self._means_amount(name))

    def time(self) -> str:
        return "time()" if "t" in self.taken else "t"

    def rate(self, name: str) -> str:
        return self._differentiated(self.value(name))

    def _differentiated(self, text: str) -> str:
        return formula(derivative(self._symbolic(text), self._rate_of), self.time())

    def _rate_of(self, symbol: sympy.Symbol) -> sympy.Expr:
        if (name := symbol.name) not in self.rates:
            with self._working_on("rate", name):
                if (definition := self._definition(name)) is not None:
                    self.rates[name] = derivative(self._symbolic(definition), self._rate_of)
                else:
                    self.rates[name] = self._symbolic(self._equation(name) or "0")
        return self.rates[name]

    def _law(self, name: str, scope: Any) -> str:
        return self.writer.write(self.reactions[name].getKineticLaw().getMath(), scope, self.locals[name])

    def _definition(self, name: str) -> str | None:
        if name in self.reactions:
            return self._law(name, self) if self._has_value(name) else None
        if name in self.kept_as:
            return self._converted(name, self.kept_as[name], self, not self.amounts, self.amounts)
        rule = self.assigned.get(self.owners.get(name, name))
        return None if rule is None else self._from_rule(name, rule)

    def _production(self, name: str) -> str:
        """The rate of change of a species' amount."""
        terms = []
        for reference, sign, reaction in self.changes.get(name, []):
            if reference.isSetStoichiometryMath():
                count = f"({self.writer.write(reference.getStoichiometryMath().getMath(), self)})"
            elif reference.isSetId():
                count = self.value(reference.getId())
            elif reference.isSetStoichiometry() or self.model.getLevel() == 2:
                count = number(_stoichiometry(reference))
            else:
                raise self._missing(f"the stoichiometry of {name} in {reaction}")
            terms.append(f"{sign} {'' if count == '1' else f'{count}*'}{self.value(reaction)}")
        factor = self.species[name].getConversionFactor() or self.model.getConversionFactor()
        total = " ".join(terms).removeprefix("+ ")
        return f"{self.value(factor)}*({total})" if factor and total else total

    def _equation(self, name: str) -> str | None:
        """The formula for a name's rate of change, or None if it never changes."""
        owner, amount = self.owners.get(name, name), self._holds_amount(name)
        compartment = self._compartment(owner)
        if owner in self.driven:
            rate, dilutes = self._from_rule(name, self.driven[owner]), self._means_amount(owner) != amount
        else:
            rate, dilutes = self._production(owner) if owner in self.species else "", not amount
            rate = f"({rate})/{compartment}" if rate and compartment and not amount else rate
        if compartment and dilutes and (growth := self._differentiated(compartment)) != "0":
            rate += f" {'+' if amount else '-'} {name}*({growth})/{compartment}"
        return rate.strip() or ("0" if owner in self.jumping else None)

    @staticmethod
    def _missing(name: str) -> _Missing:
        return _Missing(f"{quoted(name)} has no value. Give it one in the file.")

    def frozen(self, text: str) -> str:
        """A formula's value at time 0."""
        names = {name: self._symbolic(self._start(name)) for name in names_in(text) if name in self.taken}
        return formula(parse(text, names, strict=False, time=sympy.S.Zero))

    def _first_value(self, name: str, as_amount: bool) -> str:
        scope = _AtStart(self)
        if not self._has_value(name):
            raise self._missing(name)
        if name in self.reactions:
            return self._law(name, scope)
        if (rule := self.assigned.get(name, self.initial.get(name))) is not None:
            return self._converted(name, self.writer.write(rule, scope), scope, self._means_amount(name), as_amount)
        if (value := self.given.get(name)) is not None:
            return number(value)
        species = self.species[name]
        text = number(species.getInitialAmount() if species.isSetInitialAmount() else species.getInitialConcentration())
        return self._converted(name, text, scope, species.isSetInitialAmount(), as_amount)

    def _start(self, name: str) -> str:
        """The value at time 0 of a name of the model file."""
        owner = self.owners.get(name, name)
        return self._converted(
            owner, self.at_start(owner), _AtStart(self), self._means_amount(owner), self._holds_amount(name)
        )

    def at_start(self, name: str) -> str:
        """What an SBML identifier means at time 0, as a formula in the parameters, so that it follows them."""
        now = self.value(name)
        if name in self.given and not self._has_rule(name) and name not in self.jumping:
            return now
        if name not in self.starts:
            with self._working_on("start", name):
                text = self._first_value(name, self._means_amount(name))
            self.starts[name] = self._fresh(f"{name}_at_start")
            self.definitions[self.starts[name]] = text
        return self.starts[name]

    def _add(self, name: str) -> None:
        if (definition := self._definition(name)) is not None:
            self.definitions[name] = definition
        elif (equation := self._equation(name)) is not None:
            self.equations[name] = equation
        elif name in self.owners or self._has_value(name):
            self._add_constant(name)

    def _add_constant(self, name: str) -> None:
        text = self._first_value(self.owners.get(name, name), self._holds_amount(name))
        known = self.parameters if self.owners.get(name, name) not in self.initial else {}
        expression = self._symbolic(text)
        if all(s.name in known for s in expression.free_symbols) and math.isfinite(
            value := value_of(expression, known)
        ):
            self.parameters[name] = value
        else:
            self.definitions[name] = text

    def _event_lines(self, event: Any, changes: dict[str, Any]) -> list[str]:
        trigger, sets = event.getTrigger(), {self.kept_as.get(name, name): rule for name, rule in changes.items()}
        when = self.writer.write(trigger.getMath(), self)
        entries = {
            "when": when if trigger.getMath().isBoolean() or trigger.getMath().isUserFunction() else f"({when}) != 0"
        }
        if event.isSetPriority() and event.getPriority().isSetMath():
            entries["priority"] = self.writer.write(event.getPriority().getMath(), self)
        texts = {name: self._from_rule(name, rule) for name, rule in sets.items()}
        for name in self.driven:  # a concentration that a rule drives is kept as such, but a new size dilutes it
            if (compartment := self._compartment(name)) in changes and not self._means_amount(name):
                kept = self.kept_as.get(name, name)
                texts[kept] = f"({texts.get(kept, kept)})*{compartment}/({texts[str(compartment)]})"
        return [
            *["", "[[events]]" + f"  # {event.getId()}" * event.isSetId()],
            *(entry_line(key, self._readable(text)) for key, text in entries.items()),
            entry_line("set", {name: self._readable(text) for name, text in texts.items()}),
            *["persistent = false"] * (not trigger.getPersistent()),
            *["at_start = true"] * (not trigger.getInitialValue()),
            *["values_at_trigger = true"] * (event.getUseValuesFromTriggerTime() and len(self.events) > 1),
        ]

    def text(self) -> str:
        self._read()
        compartments = {compartment.getId(): compartment for compartment in self.model.getListOfCompartments()}
        for name in dict.fromkeys(map(self._compartment, self.species)):
            if name and not self._sized(compartments[name]):
                warnings.warn(f"the compartment {quoted(name)} has no size, so 1 is used.", stacklevel=1)
        for name in dict.fromkeys([*compartments, *self.species, *self.owners, *self.given, *self.reactions]):
            self._add(name)
        start = {}
        for name in self.equations:
            with suppress(_Missing):  # the user can give a start or a box
                start[name] = self._first_value(self.owners.get(name, name), self._holds_amount(name))
        if not self.equations:  # rules alone may still be followed through time
            clock = self._fresh("clock")
            self.equations[clock], start[clock] = "1", "0"
        events = [line for event in self.events for line in self._event_lines(*event)]
        formulas = {"definitions": self.definitions, "equations": self.equations, "start": start}
        tables: dict[str, Any] = {"parameters": self.parameters}
        tables |= {key: {name: self._readable(text) for name, text in texts.items()} for key, texts in formulas.items()}
        lines = [f"# From SBML. Species are {'amounts' if self.amounts else 'concentrations'}."]
        if title := printable(self.model.getName() or self.model.getId()):
            lines.append(entry_line("name", title))
        return model_text(lines, tables, events)
