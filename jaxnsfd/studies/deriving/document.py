"""The text of a derivation: the material of a paper on one model under one scheme."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import sympy

from jaxnsfd.models.formulas.closed_form import Formulas
from jaxnsfd.models.formulas.latex import LINE, Math, Typesetter, number, width_of
from jaxnsfd.models.formulas.parser import parse
from jaxnsfd.models.model import Model
from jaxnsfd.schemes.method import Method
from jaxnsfd.studies.deriving.constants import MOST_DERIVATIVES, MOST_SHOWN, WIDEST_CELL
from jaxnsfd.studies.deriving.equilibria import row_letter
from jaxnsfd.studies.deriving.notation import Notation
from jaxnsfd.studies.deriving.record import Derivation, DerivedEquilibrium
from jaxnsfd.studies.deriving.reproduction import Generations, Matrix
from jaxnsfd.studies.deriving.steps import WrittenStep, plainly
from jaxnsfd.studies.markup import Block, Equation, Heading, Literal, Table

PATANKAR = (
    "Each flow is multiplied by a new value of the variable that it leaves, and divided by an older one. So each stage "
    "is a linear system, whose matrix has a positive diagonal, no positive entry beside it, and dominant weighted "
    "columns. The inverse of such a matrix has no negative entry, and no step size makes a variable negative. "
    "Where a variable is 0, its outflow divided by it counts as 0."
)
RUNGE_KUTTA = "It does not keep signs: a long step can make a variable negative."
# For each scheme, its name and what it does to signs. PHI stands for the denominator function.
ABOUT = {
    "euler": (
        "the forward Euler scheme",
        r"It does not keep signs. A variable $x$ stays non-negative for certain only while $PHI\,L_x \le 1$, where "
        r"$L_x$ is its loss.",
    ),
    "rk4": ("the classical Runge–Kutta scheme", RUNGE_KUTTA),
    "dopri5": ("Dormand and Prince's Runge–Kutta scheme, at a fixed step", RUNGE_KUTTA),
    "rodas4": ("Hairer and Wanner's Rosenbrock scheme", RUNGE_KUTTA),
    "nsfd": (
        "Mickens' nonstandard finite difference scheme",
        "Gains are taken at the old state, and losses at the new one. Neither is negative, and $PHI > 0$, so each "
        "numerator is at least 0 and each denominator at least 1. A state that is not negative therefore stays so, at "
        "any step size, and a positive one stays positive.",
    ),
    "wood": (
        "Wood and Kojouharov's nonstandard scheme",
        "A variable that grows takes an explicit step. One that falls is multiplied by a factor between 0 and 1. So no "
        "step size makes a variable negative.",
    ),
    "nsfd2": (
        "a nonstandard scheme after Hoang and Ehrhardt",
        r"Each variable has a denominator function $\phi_x > 0$ of its own. The first case of its update is a sum of "
        "terms that are not negative, divided by a positive number. Near a nullcline the second case takes over, which "
        "adds a rise or divides by a fall. So no step size makes a variable negative. The quotient in $k_x$ has no "
        "limit at an equilibrium, so the step has no derivative there, and Jury's conditions are only a guide.",
    ),
    "mpe": ("the modified Patankar–Euler scheme", PATANKAR),
    "mprk22": ("Kopecz and Meister's modified Patankar–Runge–Kutta scheme", PATANKAR),
    "mprk43": ("Kopecz and Meister's modified Patankar–Runge–Kutta scheme", PATANKAR),
}
STABILITY = {"stable": "stable", "unstable": "unstable", "saddle": "a saddle", "marginal": "marginal"}


@dataclass
class Material:
    """The formulas that have passed their checks."""

    model: Model
    method: Method
    notation: Notation
    step: WrittenStep
    gains: Formulas = field(default_factory=dict)
    losses: Formulas = field(default_factory=dict)
    stages: Formulas = field(default_factory=dict)
    slopes: Formulas = field(default_factory=dict)
    assumed: Sequence[sympy.Expr] = ()
    has_short_form: bool = False  # of the Jacobian at an equilibrium
    closed_forms: list[Formulas | None] = field(default_factory=list)
    linearisations: list[Matrix | None] = field(default_factory=list)
    generations: Generations | None = None


def _plain(tex: str) -> Math:
    return Math(tex, width_of(tex))


def _series(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _numbers(values: Iterable[complex]) -> str:
    return _series(f"${number(value)}$" for value in values)


def _matrix(name: str, rows: Matrix, typeset: Typesetter) -> Iterator[Block]:
    """One that is too wide is set entry by entry."""
    cells = [list(map(typeset, row)) for row in rows]
    if (width := sum(max(cell.width for cell in column) + 2.5 for column in zip(*cells))) <= LINE and len(rows) <= 10:
        body = r" \\[1ex] ".join(" & ".join(rf"\displaystyle {cell.tex}" for cell in row) for row in cells)
        yield Equation(name, Math(rf"\begin{{pmatrix}} {body} \end{{pmatrix}}", width))
        return
    for i, row in enumerate(cells, start=1):
        yield from (Equation(f"{name}_{{{i},{j}}}", cell) for j, cell in enumerate(row, start=1) if cell.tex != "0")


def _model(material: Material) -> Iterator[Block]:
    model, notation, typeset = material.model, material.notation, material.notation.typesetter()
    yield Heading("The model")
    if model.kind == "map":
        typeset = notation.typesetter(notation.index)
    for x, rate in material.step.rates.items():
        slope = rf"\frac{{\mathrm{{d}}{notation.tex(x)}}}{{\mathrm{{d}}{notation.time}}}"
        yield Equation(notation.labels[notation.new[x]] if model.kind == "map" else slope, typeset(rate))
    if model.parameters:
        values = (f"${notation.own[name].tex()} = {number(float(x), 15)}$" for name, x in model.parameters.items())
        yield f"Numbers below are for {_series(values)}."
    if material.gains:
        yield (
            "The equation of each variable $x$ is $G_x - x L_x$, with a gain and a loss. Neither is negative where no "
            "variable is, as long as the parameters keep their signs"
            + "".join(f" and ${typeset(x).tex} \\ge 0$" for x in material.assumed)
            + ":"
        )
        for x in material.gains:
            yield Equation(f"G_{{{notation.tex(x)}}}", typeset(material.gains[x]))
            yield Equation(f"L_{{{notation.tex(x)}}}", typeset(material.losses[x]))


def _denominator(result: Derivation, notation: Notation) -> Iterator[Block]:
    dt, phi, q = (notation.labels[symbol] for symbol in (notation.dt, notation.phi, notation.q))
    if result.phi != "dt":
        yield "The denominator function is"
        yield Equation(f"{phi}({dt})", _plain(rf"\frac{{1 - \mathrm{{e}}^{{-{q} {dt}}}}}{{{q}}}"))
    elif phi != dt:
        yield f"The denominator function is ${phi} = {dt}$."
    if result.q is not None and result.q_min is not None:
        yield (
            rf"Here ${q} = {number(result.q)}$. The usual bound, over the eigenvalues $\lambda$ of the equilibria that "
            rf"are off the imaginary axis, is ${q} \ge \max |\lambda|^2/(2\,|\operatorname{{Re}} \lambda|) = "
            rf"{number(result.q_min)}$, which this {'meets' if result.q >= result.q_min else 'does not meet'}. "
            "The bound alone does not ensure stability, so each equilibrium is tested below."
        )


def _scheme(result: Derivation, material: Material) -> Iterator[Block]:
    notation, scheme = material.notation, material.method.scheme
    typeset, dt = notation.typesetter(notation.index), notation.labels[notation.dt]
    name, signs = ("a scheme of your own", "") if scheme.digest else ABOUT[scheme.name]
    yield Heading("The scheme")
    order = "" if scheme.digest else f", of order {scheme.order},"
    yield f"This is {name}{order} with the step ${dt}{f' = {number(result.dt, 15)}' if result.dt else ''}$."
    if material.stages and material.step.differences:
        yield "As a difference equation, it is"
        yield from (Equation(typeset(left).tex, typeset(plainly(right))) for left, right in material.step.differences)
    if material.stages:
        has_stages = len(material.stages) > len(notation.new)
        yield "Solved for the new state, stage by stage, it is" if has_stages else "Solved for the new state, it is"
        yield from (Equation(notation.labels[x], typeset(formula)) for x, formula in material.stages.items())
    yield from _denominator(result, notation)
    yield Heading("Signs and totals")
    if scheme.positive or (signs and material.gains):
        yield signs.replace("PHI", notation.labels[notation.phi])
    elif signs:
        yield "The model's states may be negative, so there is no sign to keep."
    names = {x.name: x for x in notation.variables}
    for total, kept in result.totals.items():
        verdict = "and so does the scheme" if kept else "but the scheme does not"
        yield f"The model conserves ${notation.typesetter()(parse(total, names)).tex}$, {verdict}."
    if not result.totals:
        yield "The model conserves no linear total."


def _jacobian(material: Material) -> Iterator[Block]:
    notation, step = material.notation, material.step
    typeset = notation.typesetter(notation.index)
    yield Heading("The Jacobian of the step")
    if len(material.slopes) <= max(MOST_DERIVATIVES, len(notation.new) ** 2):
        order = _series(f"${notation.tex(x)}$" for x in notation.variables)
        yield (
            "The entry $j_{ik}$ is the derivative of the new value of variable $i$ by the old value of variable $k$, "
            f"in the order {order}. An entry that is not listed is 0."
        )
        yield from (Equation(notation.labels[x], typeset(formula)) for x, formula in material.slopes.items())
    else:
        yield f"The chain rule gives it in {len(material.slopes)} formulas, too many to show. The JSON has them."
    if material.has_short_form:
        dt, unit = notation.labels[notation.phi], r"\mathbf{I}"
        is_uniform = set(step.diagonal) == {notation.phi}
        z = (
            rf"{dt}\,\mathbf{{J}}"
            if is_uniform
            else rf"\operatorname{{diag}}\bigl({dt}/(1 + {dt} L_x)\bigr)\,\mathbf{{J}}"
        )
        powers = [f"{typeset(c).tex} ({z})^{{{k}}}" for k, c in enumerate(step.polynomial) if k > 1]
        short = " + ".join([unit, z, *powers])
        yield rf"At an equilibrium, where the model's own Jacobian is $\mathbf{{J}}$, this is ${short}$."


def _condition(degree: int, place: int) -> str:
    if place < 2:
        return ("p(1)", "-" * (degree % 2) + "p(-1)")[place]
    return rf"1 - \lvert {_entry(place - 2, degree - place + 2)} \rvert"


def _entry(row: int, column: object) -> str:
    letter = row_letter(row)
    return f"{letter}_{{{column}}}" if len(letter) == 1 else f"r^{{({row + 1})}}_{{{column}}}"


def _jury(degree: int, has_totals: bool) -> Iterator[Block]:
    def power(k: int) -> str:
        return (r"\lambda" + f"^{{{k}}}" * (k > 1)) * (k > 0)

    terms = [power(degree), *(f"a_{{{k}}} {power(degree - k)}" for k in range(1, degree + 1))]
    yield Heading("Jury's conditions")
    yield (
        "An equilibrium is stable under the step if every multiplier, that is every eigenvalue of the step's Jacobian, "
        "lies inside the unit circle. "
        + "The multiplier 1 that each total adds is left out. " * has_totals
        + "The multipliers are the roots of"
    )
    yield Equation(r"p(\lambda)", _plain(" + ".join(terms if degree < 7 else [*terms[:2], r"\dots", terms[-1]])))
    if degree == 2 and not has_totals:
        yield "where $-a_1$ is the Jacobian's trace and $a_2$ its determinant."
    if degree > 2:
        yield (
            "Each further row of Jury's table is one entry shorter, and is scaled to begin with 1. The second is "
            f"$b_k = (a_k - a_{{{degree}}} a_{{{degree}-k}})/(1 - a_{{{degree}}}^2)$"
            + ("." if degree == 3 else ", and the others follow from it in the same way.")
        )
    conditions = _series(f"${_condition(degree, place)}$" for place in range(degree + 1))
    yield f"The roots lie inside the circle if and only if {conditions} are all positive."


def _equilibrium(place: int, found: DerivedEquilibrium, result: Derivation, material: Material) -> Iterator[Block]:
    notation, formulas, is_map = material.notation, material.closed_forms[place], material.model.kind == "map"
    typeset = notation.typesetter(superscript=r"\ast")
    yield Heading(f"Equilibrium {place + 1}", 2)
    if not found.isolated:
        yield "It is one of infinitely many, on a line or surface of equilibria. Numbers are for one of them."
    yield "In closed form, it is" if formulas else "No closed form was found. It is"
    for x, value in zip(notation.variables, found.state):
        tex = typeset(formulas[x]) if formulas and formulas[x] != x else None
        both = tex and Math(f"{tex.tex} = {number(value)}", tex.width + 9) if tex and tex.tex != number(value) else None
        free = r" \quad \text{(free)}" * bool(formulas and formulas[x] == x)
        yield Equation(notation.tex(x, superscript=r"\ast"), both or _plain(number(value) + free))
    if rows := material.linearisations[place]:
        yield "The model's Jacobian there is"
        yield from _matrix(r"\mathbf{J}", rows, typeset)
    if not found.conditions:
        yield f"It is {STABILITY[found.stability]}. The model has no derivative there, so Jury's test does not apply."
        return
    text = f"{'It' if is_map else 'In the model it'} is {STABILITY[found.stability]}, with the "
    text += f"{'multipliers' if is_map else 'eigenvalues'} {_numbers(found.eigenvalues)}."
    dt = notation.labels[notation.dt]
    if found.stability == "stable" and not is_map:
        limit = (
            f"for ${dt} < {number(found.stable_below)}$" if found.stable_below else "at every step size that was tried"
        )
        text += f" The scheme keeps it stable {limit}."
    if found.multipliers is not None and found.step_stability and not is_map:
        text += f" At ${dt} = {number(result.dt or 1, 15)}$ it is {STABILITY[found.step_stability]}, with the "
        text += f"multipliers {_numbers(found.multipliers)}."
    yield text
    if found.coefficients is not None:
        degree = len(found.coefficients)
        coefficients = ["", *(f"$a_{{{k}}} = {number(a, 10)}$" for k, a in enumerate(found.coefficients, start=1))]
        rows_of_table = [
            (a, f"${_condition(degree, k)}$", f"${number(c.value or 0)}$", "yes" if (c.value or 0) > 0 else "no")
            for k, (a, c) in enumerate(zip([*coefficients[1:], ""], found.conditions))
        ]
        yield Table(("coefficient", "condition", "value", "positive"), rows_of_table)


def _reproduction(found: Generations, notation: Notation) -> Iterator[Block]:
    typeset, at_rest, r0 = notation.typesetter(), notation.typesetter(superscript=r"\circ"), r"\mathcal{R}_0"
    yield Heading("The basic reproduction number")
    infected = _series(f"${notation.tex(x)}$" for x in found.new_infections)
    yield f"The infection is carried by {infected}. These terms count as new infections, and all others as transitions:"
    yield from (Equation(rf"\mathcal{{F}}_{{{notation.tex(x)}}}", typeset(f)) for x, f in found.new_infections.items())
    yield "The disease-free equilibrium has"
    for x, value in zip(notation.variables, found.state):
        if x not in found.new_infections:
            formula = typeset(found.state_formulas[x]) if found.state_formulas else _plain(number(value))
            yield Equation(notation.tex(x, superscript=r"\circ"), formula)
    yield "Linearised there, the new infections and the transitions are"
    yield from _matrix(r"\mathbf{F}", found.f, at_rest)
    yield from _matrix(r"\mathbf{V}", found.v, at_rest)
    yield r"The spectral radius of the next-generation matrix $\mathbf{F}\mathbf{V}^{-1}$ is"
    forms = [at_rest(x) for x in dict.fromkeys([found.at_state, found.formula]) if x is not None]
    forms.append(_plain(number(found.value)))
    yield Equation(r0, Math(" = ".join(x.tex for x in forms), sum(x.width + 3 for x in forms)))
    yield (
        "No closed form in the parameters alone was found. " * (found.formula is None)
        + f"The disease-free equilibrium is stable if ${r0} < 1$, and unstable if ${r0} > 1$. "
        + rf"The elasticity to a parameter $p$ is $(p/{r0})\,\partial {r0}/\partial p$."
    )
    rows = []
    for name, value in found.elasticities.items():
        slope = found.elasticity_formulas.get(sympy.Symbol(name))
        cell = f"${typeset(slope).tex}$" if slope is not None and typeset(slope).width <= WIDEST_CELL else ""
        rows += [(f"${notation.own[name].tex()}$", f"${number(value, 4)}$", cell)] * bool(value)
    yield Table(("parameter", "elasticity", "formula"), rows)


def _checks(result: Derivation) -> Iterator[Block]:
    yield Heading("Checks and notes")
    if errors := result.checked.errors:
        yield (
            f"The {_series(errors)} were compared with the running model, its step and automatic differentiation, "
            f"at {result.checked.points} random points. The largest relative error was "
            f"${number(max(errors.values()), 2)}$."
        )
    if result.equilibria:
        yield (
            "The equilibria are those that Newton's method found from many guesses, which does not prove that there "
            "are no others. Each closed form was checked at other parameter values too. It holds as long as it is "
            "real, and stays on the same side of any switch."
        )
    yield from map(Literal, result.notes)


def document(result: Derivation, material: Material) -> tuple[Block, ...]:
    blocks: list[Block] = [Heading(Literal(result.model), 0), *_model(material)]
    if material.model.kind != "map":
        blocks += _scheme(result, material)
    if material.slopes:
        blocks += _jacobian(material)
    if degree := max((len(found.eigenvalues) for found in result.equilibria if found.conditions), default=0):
        blocks += _jury(degree, degree < len(result.variables))
    blocks.append(Heading("Equilibria"))
    for place, found in enumerate(result.equilibria[:MOST_SHOWN]):
        blocks += _equilibrium(place, found, result, material)
    if not 0 < (count := len(result.equilibria)) <= MOST_SHOWN:
        blocks.append(f"The JSON lists all {count}." if count else "None was found.")
    if material.generations:
        blocks += _reproduction(material.generations, material.notation)
    return (*blocks, *_checks(result))
