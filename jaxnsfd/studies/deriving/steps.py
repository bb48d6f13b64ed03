"""Each scheme's step as formulas for one model. The running steps are in `schemes`, and are the judges of these."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy

from jaxnsfd.models.formulas.closed_form import Formulas, size_of
from jaxnsfd.models.formulas.derivative import derivative, partial_derivative
from jaxnsfd.models.formulas.evaluate import PER_CAPITA, SHARE, WHOLE
from jaxnsfd.models.formulas.functions import call, constant, name_of
from jaxnsfd.models.formulas.parser import INFINITY, TIME
from jaxnsfd.models.structure.choices import Choices
from jaxnsfd.models.structure.flows import Route
from jaxnsfd.models.system import Equations, SymbolicSystem
from jaxnsfd.schemes import dopri5
from jaxnsfd.schemes.arithmetic import largest_ratio
from jaxnsfd.schemes.nsfd2 import LARGEST_EXPONENT, NEAR_NULLCLINE
from jaxnsfd.studies.deriving.notation import Notation

Flows = dict[Route, sympy.Expr]
ZERO, ONE, HALF = sympy.S.Zero, sympy.S.One, sympy.S.Half
RK4_STAGES = ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))  # the last row gives the new state


def plainly(expression: sympy.Expr) -> sympy.Expr:
    """The formula as a reader wants it, with each quotient as it is where no variable is 0."""

    def plain(part: sympy.Expr) -> sympy.Expr:
        above, below = (*part.args, ONE)[:2]
        return sympy.Add(*(term / below for term in sympy.Add.make_args(above)))

    return expression.replace(lambda part: name_of(part) in (WHOLE, PER_CAPITA, SHARE), plain)


def guarded(expression: sympy.Expr) -> sympy.Expr:
    """The formula as a model file needs it, with the value that the running step gives each quotient at 0/0."""

    def guard(part: sympy.Expr) -> sympy.Expr:
        limit = partial_derivative(plainly(part.args[0]), part.args[1]) if name_of(part) == PER_CAPITA else ZERO
        limit = limit if limit.is_Number else call("piecewise", limit, call("lt", call("abs", limit), INFINITY), ZERO)
        return call("piecewise", plainly(part), call("gt", part.args[1], ZERO), limit)

    return plainly(expression.replace(lambda part: name_of(part) in (PER_CAPITA, SHARE), guard))


def _times(factor: sympy.Expr, total: sympy.Expr) -> sympy.Expr:
    """Term by term, as papers write it."""
    return sympy.Add(*(factor * term for term in sympy.Add.make_args(total)))


@dataclass
class WrittenStep:
    """The formulas of a step. Each stage may use those before it, and the new values are among the stages."""

    notation: Notation
    equations: Equations
    decided: Choices
    stages: Formulas = field(default_factory=dict)
    differences: list[tuple[sympy.Expr, sympy.Expr]] = field(default_factory=list)  # (new − old)/φ = …
    # At an equilibrium, the Jacobian is Σ polynomial[k]·(D·J)^k, with these entries on the diagonal of D.
    polynomial: Sequence[sympy.Expr] = ()
    diagonal: Sequence[sympy.Expr] = ()

    @property
    def system(self) -> SymbolicSystem:
        assert isinstance(self.equations.system, SymbolicSystem)
        return self.equations.system

    @property
    def rates(self) -> Formulas:
        return dict(zip(self.system.symbols, self.system.equations.values()))

    def split(self) -> dict[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]]:
        pairs = self.system.split_formulas(self.equations.signs)
        return {x: (self.decided(gain), self.decided(loss)) for x, (gain, loss) in zip(self.system.symbols, pairs)}

    def stage(self, name: str, label: str, formula: sympy.Expr) -> sympy.Symbol:
        symbol = self.notation.symbol(name, label)
        self.stages[symbol] = formula
        return symbol

    def inner_state(self, number: int) -> Formulas:
        tex, symbol = self.notation.tex, self.notation.symbol
        return {x: symbol(f"{x}_stage{number}", tex(x, superscript=f"({number})")) for x in self.system.symbols}

    def of_variable(self, name: str, letter: str, x: sympy.Symbol, formula: sympy.Expr, number: int = 0) -> sympy.Expr:
        label = f"{letter}_{{{self.notation.tex(x)}}}" + f"^{{({number})}}" * bool(number)
        return self.stage(f"{name}{number or ''}_{x}", label, formula)

    def difference(self, x: sympy.Symbol, new: sympy.Expr, rate: sympy.Expr) -> None:
        self.differences.append(((new - x) / self.notation.phi, rate))


def _iterate(step: WrittenStep) -> None:
    step.stages |= {step.notation.new[x]: image for x, image in step.rates.items()}


def _euler(step: WrittenStep) -> None:
    dt, new = step.notation.phi, step.notation.new
    for x, rate in step.rates.items():
        step.difference(x, new[x], rate)
        step.stages[new[x]] = x + dt * rate
    step.polynomial, step.diagonal = (ONE, ONE), [dt] * len(new)


def _runge_kutta(tableau: Sequence[Sequence[float]], step: WrittenStep) -> None:
    rows = [[sympy.Rational(Fraction(a).limit_denominator()) for a in row] for row in tableau]
    dt, place, slopes = step.notation.phi, Formulas(), list[Formulas]()
    for number, row in enumerate(rows, start=1):
        slopes.append({x: step.of_variable("slope", "k", x, f.xreplace(place), number) for x, f in step.rates.items()})
        place = step.inner_state(number + 1) if number < len(rows) else dict(step.notation.new)
        for x, symbol in place.items():
            mean = sympy.Add(*(weight * slope[x] for weight, slope in zip(row, slopes)))
            step.stages[symbol] = x + dt * mean
            if number == len(rows):
                step.difference(x, symbol, mean)
        place[TIME] = TIME + sum(row) * dt
    z, powers = sympy.Symbol("z"), [ONE]  # what each stage makes of x' = λx, with z = λΔt
    for row in rows:
        powers.append(sympy.expand(1 + z * sum(weight * power for weight, power in zip(row, powers))))
    step.polynomial, step.diagonal = sympy.Poly(powers[-1], z).all_coeffs()[::-1], [dt] * len(step.rates)


def _nsfd(step: WrittenStep) -> None:
    phi, new, split = step.notation.phi, step.notation.new, step.split()
    for x, (gain, loss) in split.items():
        growth = gain / x
        is_per_capita = gain != 0 and x in sympy.Mul.make_args(gain)
        step.difference(x, new[x], multiplied_out(gain, x) - _times(new[x], loss))
        step.stages[new[x]] = (x * (1 + phi * growth) if is_per_capita else x + phi * gain) / (1 + phi * loss)
    step.polynomial, step.diagonal = (ONE, ONE), [phi / (1 + phi * loss) for _, loss in split.values()]


def multiplied_out(gain: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
    """The gain x·(a + b) + c as xa + xb + c."""
    terms = sympy.Add.make_args(gain)
    return sympy.Add(*(_times(x, term / x) if x in sympy.Mul.make_args(term) else term for term in terms))


def _positive_sum(x: sympy.Symbol, change: sympy.Expr) -> sympy.Expr:
    return call("piecewise", x + change, call("ge", change, ZERO), call(SHARE, x**2, x - change))


def _wood(step: WrittenStep) -> None:
    phi, new = step.notation.phi, step.notation.new
    for x, formula in step.rates.items():
        rate = step.of_variable("rate", "f", x, formula)
        step.stages[new[x]] = _positive_sum(x, phi * rate)
        step.difference(x, new[x], call("piecewise", rate, call("ge", rate, ZERO), rate * new[x] / x))


def _nsfd2(step: WrittenStep) -> None:
    dt, q, new = step.notation.phi, step.notation.q, step.notation.new
    rates = {x: step.of_variable("rate", "f", x, formula) for x, formula in step.rates.items()}
    for x, (_, loss) in step.split().items():
        stage, f = partial(step.of_variable, x=x), rates[x]
        change = stage("change", r"\dot{f}", formula=derivative(step.rates[x], lambda y: rates.get(y, ZERO), True))
        damping = stage("damping", "L", formula=loss + q)
        k = stage("exponent", "k", formula=2 * damping + call("piecewise", change / f, call("ne", f, ZERO), ZERO))
        growth = call("expm1", call("min", k * dt, constant(LARGEST_EXPONENT)))
        phi = stage("phi", r"\phi", formula=call("piecewise", growth / k, call("ne", k, ZERO), dt))
        share = 1 / (1 + dt * damping)
        taylor = stage("taylor", "s", formula=dt * (f + dt * change * share / 2) / (dt * damping + share))
        is_regular = call("le", dt * call("abs", change), (NEAR_NULLCLINE + 2 * dt * damping) * call("abs", f))
        step.stages[new[x]] = call("piecewise", x + f / (1 / phi + damping), is_regular, _positive_sum(x, taylor))


class _Patankar:
    """Writes the linear system S(P, σ) of `schemes/patankar.py`, and its solution."""

    def __init__(self, step: WrittenStep) -> None:
        assert step.equations.balance is not None
        self.step, self.variables, self.numbers = step, step.system.symbols, itertools.count(1)
        self.weights = list(map(constant, step.equations.balance.weights))
        flows = step.system.flow_formulas(step.equations.signs, step.equations.balance)
        self.first = {route: flow for route, formula in flows.items() if (flow := step.decided(formula)) != 0}

    def flows(self, state: Formulas, share: sympy.Expr) -> Flows:
        place = state | {TIME: TIME + share * self.step.notation.phi}
        return {route: flow.xreplace(place) for route, flow in self.first.items()}

    def named(self, formula: sympy.Expr) -> sympy.Expr:
        if formula.is_Atom:
            return formula
        number = next(self.numbers)
        return self.step.stage(f"pivot{number}", rf"\mathsf{{c}}_{{{number}}}", formula)

    def solve(self, result: Formulas, share: sympy.Expr, flows: Flows, sigma: Formulas) -> Formulas:
        x, dt, size = self.variables, share * self.step.notation.phi, len(self.variables)
        sources, links, losses = [ZERO] * size, [dict[int, sympy.Expr]() for _ in x], [ZERO] * size
        for (i, j), flow in flows.items():
            if j is None:
                sources[i or 0] += flow
                continue
            losses[j] += (each := call(SHARE, flow, sigma.get(x[j], x[j])))
            if i is not None:
                links[i][j] = self.weights[j] / self.weights[i] * each
        unknowns = [result[variable] for variable in x]
        for i, unknown in enumerate(unknowns):
            inflow = sum(_times(unknowns[j], plainly(link)) for j, link in links[i].items())
            self.step.difference(x[i], unknown, share * (sources[i] + inflow - _times(unknown, plainly(losses[i]))))
        # Row i says pivot·uᵢ = amount + Σ link·uⱼ. Those that no other needs go first, which fills in nothing.
        rows: dict[int, list[Any]] = {
            i: [1 + dt * losses[i], x[i] + dt * sources[i], {j: dt * link for j, link in links[i].items()}]
            for i in range(size)
        }
        solved = []
        while rows:
            users = {k: [row for row in rows.values() if k in row[2]] for k in rows}
            k = min(reversed(rows), key=lambda k: len(users[k]) * (1 + len(rows[k][2])))
            pivot, amount, into = rows.pop(k)
            if users[k]:
                pivot, amount, into = self.named(pivot), self.named(amount), {j: self.named(a) for j, a in into.items()}
            for i, row in rows.items():
                if (link := row[2].pop(k, None)) is not None:
                    row[0], row[1] = row[0] - link * into.get(i, 0) / pivot, row[1] + link * amount / pivot
                    row[2] |= {j: row[2].get(j, 0) + link * a / pivot for j, a in into.items() if j != i}
            solved.append((unknowns[k], (amount + sum(a * unknowns[j] for j, a in into.items())) / pivot))
        self.step.stages |= reversed(solved)
        return result


def _mixed(*terms: tuple[sympy.Expr, Flows]) -> Flows:
    return {route: sympy.Add(*(weight * flows[route] for weight, flows in terms)) for route in terms[0][1]}


def _mpe(step: WrittenStep) -> None:
    system = _Patankar(step)
    system.solve(step.notation.new, ONE, system.first, {})


def _mprk22(step: WrittenStep) -> None:
    system = _Patankar(step)
    u2 = system.solve(step.inner_state(2), ONE, system.first, {})
    system.solve(step.notation.new, ONE, _mixed((HALF, system.first), (HALF, system.flows(u2, ONE))), u2)


def _mprk43(step: WrittenStep) -> None:
    system, ninth, late = _Patankar(step), sympy.Rational(1, 9), sympy.Rational(3, 4)
    u2 = system.solve(step.inner_state(2), HALF, system.first, {})
    p2 = system.flows(u2, HALF)
    huge = constant(largest_ratio(np.float64))  # the running step has this in place of u/0
    weights = {
        x: step.of_variable("weight", r"\rho", x, call("piecewise", u**2 / x, call("gt", x, ZERO), huge * u))
        for x, u in u2.items()
    }
    p3 = system.flows(system.solve(step.inner_state(3), late, p2, weights), late)
    sigma = system.solve(step.inner_state(4), ONE, p2, weights)
    system.solve(step.notation.new, ONE, _mixed((2 * ninth, system.first), (3 * ninth, p2), (4 * ninth, p3)), sigma)


WRITERS: dict[str, Callable[[WrittenStep], None]] = {
    "map": _iterate,
    "euler": _euler,
    "rk4": partial(_runge_kutta, RK4_STAGES),
    "dopri5": partial(_runge_kutta, dopri5.STAGES),
    "nsfd": _nsfd,
    "wood": _wood,
    "nsfd2": _nsfd2,
    "mpe": _mpe,
    "mprk22": _mprk22,
    "mprk43": _mprk43,
}


def differentiated(notation: Notation, stages: Formulas) -> tuple[Formulas, list[list[sympy.Expr]]]:
    """The derivatives of the stages by the old state, as further stages, and the Jacobian's entries among them."""
    places, found = {new: i for i, new in enumerate(notation.new.values(), start=1)}, Formulas()
    slopes: dict[sympy.Symbol, Formulas] = {x: {x: ONE} for x in notation.variables}

    def named(name: str, label: str, formula: sympy.Expr) -> sympy.Expr:
        found[symbol := notation.symbol(name, label)] = formula
        return symbol

    for stage, formula in stages.items():
        sums: Formulas = {}
        for inner in sorted(formula.free_symbols & slopes.keys(), key=str):
            slope = partial_derivative(formula, inner)
            if len(slopes[inner]) > 3 and size_of(slope) > 3:  # it would be written once for each of them
                label = rf"\partial {notation.labels[stage]}/\partial {notation.labels[inner]}"
                slope = named(f"d_{stage}_by_{inner}", rf"\left({label}\right)", slope)
            sums |= {x: sums.get(x, ZERO) + slope * through for x, through in slopes[inner].items()}
        slopes[stage] = {}
        for j, x in enumerate(notation.variables, start=1):
            if sums.get(x, 0) != 0:
                label = rf"\frac{{\partial {notation.labels[stage]}}}{{\partial {notation.tex(x, notation.index)}}}"
                label = f"j_{{{places[stage]}{',' * (len(places) > 9)}{j}}}" if stage in places else label
                slopes[stage][x] = named(f"d_{stage}_d_{x}", label, sums[x])
    return found, [[slopes[new].get(x, ZERO) for x in notation.variables] for new in places]
