"""Models given as JAX functions."""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxnsfd.errors import InputError, listed, quoted
from jaxnsfd.models.constants import MOST_APART
from jaxnsfd.models.formulas.evaluate import WHOLE, Evaluator
from jaxnsfd.models.formulas.functions import ENTRY, call
from jaxnsfd.models.formulas.parser import NAME, TIME, plain_name
from jaxnsfd.models.model import Frame, Model, bounds_of
from jaxnsfd.models.noise import Noise, Process, check_calculus, is_stratonovich
from jaxnsfd.models.readers.entries import expression_of, read_events, within
from jaxnsfd.models.switching.event import Event
from jaxnsfd.models.system import Arrays, Split, System
from jaxnsfd.models.values import number_or_array
from jaxnsfd.models.vector import Parameters, Scalar, Vector

STATE = sympy.Symbol("(state)")
JUMPS = ("sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge")  # JAX's primitives


def _argument_count(function: Callable[..., Any]) -> int:
    """How many of state, parameters and time the function takes."""
    positional = [p for p in inspect.signature(function).parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return min(3, sum(p.default is p.empty or p.name in ("t", "time", "parameters") for p in positional))


def _apply(function: Callable[..., Any], state: jax.Array, parameters: Parameters, time: Scalar) -> Any:
    return function(*(state, parameters, time)[: _argument_count(function)])


@dataclass(frozen=True, eq=False)
class FunctionSystem(System):
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    takes_time: bool = field()
    function: Callable[..., Any]
    gain_and_loss: Callable[..., Any] | None
    switches: Mapping[str, sympy.Expr] = field(default_factory=dict)  # formulas that it gets among its parameters
    events: tuple[Event, ...] = ()
    hides_switches: bool = False
    arrays: Arrays = field(default_factory=dict)
    time: sympy.Expr = TIME  # that it is given

    @property
    def width(self) -> int:
        """A function with no array among its parameters keeps its equilibria, exponents and smallest shocks."""
        large = len(self.variables) > MOST_APART and bool(self.arrays) and not (self.switches or self.events)
        return len(self.variables) * large

    @property
    def has_split(self) -> bool:
        return self.gain_and_loss is not None

    @property
    def terms(self) -> list[Sequence[sympy.Expr]]:
        return [[call(WHOLE, *self.switches.values())] * bool(self.switches)] * len(self.variables)

    def rewritten(self, change: Callable[[sympy.Expr], sympy.Expr], events: tuple[Event, ...]) -> "FunctionSystem":
        return replace(self, switches={name: change(x) for name, x in self.switches.items()}, events=events)

    def _called(self, function: Callable[..., Any], value: Evaluator) -> Any:
        formulas = {name: sympy.Symbol(name) for name in self.parameters} | dict(self.switches)
        given = {
            n: value(x).astype(np.int32) if self.arrays.get(n, (0, 0))[1] else value(x) for n, x in formulas.items()
        }
        state = value(STATE) if self.width else Vector(map(value, self.symbols)).stacked()
        return _apply(function, state, given, value(self.time))

    def evaluator(self, state: Vector, parameters: Parameters, time: Scalar) -> Evaluator:
        if not self.width:
            return super().evaluator(state, parameters, time)
        values = {sympy.Symbol(name): x for name, x in parameters.items()} | {STATE: state[0], TIME: time}
        return Evaluator(values, frozenset({STATE}), jnp.result_type(state[0]))

    @cached_property
    def variable_formulas(self) -> dict[str, sympy.Expr]:
        entries = (call(ENTRY, STATE, sympy.Integer(i)) for i in range(self.width))
        return dict(zip(self.variables, entries if self.width else self.symbols))

    def _vector(self, values: Any, dtype: Any) -> Vector:
        parts = [values] if self.width else values if isinstance(values, list | tuple) else jnp.atleast_1d(values)
        return Vector(jnp.asarray(part, dtype) for part in parts)

    def rates_by(self, value: Evaluator, rows: Iterable[int]) -> dict[int, Scalar]:
        rates = self._vector(self._called(self.function, value), value.dtype)
        return {i: rates[i] for i in rows}

    def split(self, signs: tuple[int, ...]) -> Split:
        if (function := self.gain_and_loss) is None:
            raise InputError(
                "this scheme needs gains and losses. Pass gain_and_loss to function_model, or use wood or rk4."
            )

        def evaluate(state: Vector, parameters: Parameters, time: Scalar) -> tuple[Vector, Vector]:
            gain, loss = self._called(function, value := self.evaluator(state, parameters, time))
            return self._vector(gain, value.dtype), self._vector(loss, value.dtype)

        return evaluate


@dataclass(frozen=True, eq=False)
class FunctionNoise(Noise):
    function: Callable[..., Any]
    takes_time: bool

    @property
    def uses_time(self) -> bool:
        return self.takes_time

    def at(self, system: System, state: Vector, parameters: Parameters, time: Scalar) -> list[Process]:
        assert isinstance(system, FunctionSystem)
        value = system.evaluator(state, parameters, time)
        found = jnp.atleast_1d(jnp.asarray(system._called(self.function, value), value.dtype))
        if found.ndim == 2:
            return [Process(dict(enumerate(system.vector(column))), False) for column in found.T]
        return [Process({i: term}, True) for i, term in enumerate(system.vector(found))]


def _reads_time(jaxpr: Jaxpr) -> bool:
    return any(used is jaxpr.invars[-1] for equation in jaxpr.eqns for used in equation.invars)


def _jumps(jaxpr: Jaxpr) -> bool:
    """What JAX gives a derivative of its own, as it does softplus, is continuous however it is computed."""
    inner = (part for e in jaxpr.eqns if "custom" not in e.primitive.name for part in jaxprs_in_params(e.params))
    floats = (e for e in jaxpr.eqns if e.invars and jnp.issubdtype(e.invars[0].aval.dtype, jnp.floating))  # type: ignore[attr-defined]
    return any(e.primitive.name in JUMPS for e in floats) or any(map(_jumps, inner))


def _constants(traced: ClosedJaxpr | Jaxpr) -> Iterator[np.ndarray]:
    """The arrays that a traced function and those that it calls close over, which their text leaves out."""
    yield from map(np.asarray, getattr(traced, "consts", ()))
    for equation in traced.eqns:
        yield from (np.asarray(x.val) for x in equation.invars if isinstance(x, Literal) and np.ndim(x.val))
        for part in jax.tree.leaves(list(equation.params.values())):
            if isinstance(part, ClosedJaxpr | Jaxpr):
                yield from _constants(part)
            elif isinstance(part, np.ndarray | jax.Array):
                yield np.asarray(part)


def trace(what: str, function: Callable[..., Any], shape: tuple[Any, ...], *arguments: Any) -> tuple[Any, str]:
    """Traces a user's function once, so that its faults show early. Gives its jaxpr, and a digest of it."""
    try:
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(lambda *given: jnp.asarray(function(*given)))(*arguments)
    except InputError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"JAX cannot trace {what} ({reason}). Use jax.numpy, and jnp.where for branches.") from error
    found = traced.out_avals[0].shape
    shape = (shape[0], *found[1:2]) if ... in shape else shape  # which allows one further axis of any length
    if found != shape and not (shape == (1,) and found == ()):
        raise InputError(f"{what} returns shape {found}. It must return shape {shape}, one entry for each variable.")
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
    for constant in _constants(traced):
        digest.update(constant.tobytes())
    return traced.jaxpr, digest.hexdigest()[:16]


def function_model(
    function: Callable[..., Any],
    variables: Sequence[str],
    parameters: Mapping[str, Any] | None = None,
    *,
    box: Mapping[str, tuple[float, float]] | None = None,
    start: Mapping[str, float] | None = None,
    gain_and_loss: Callable[..., Any] | None = None,
    kind: str = "ode",
    periodic: Mapping[str, float] | None = None,
    forcing_period: float | None = None,
    name: str | None = None,
    switches: Mapping[str, str] | None = None,
    events: Sequence[Mapping[str, Any]] = (),
    noise: Callable[..., Any] | None = None,
    calculus: str = "ito",
) -> Model:
    """A model from `function(state)`, `function(state, parameters)` or `function(state, parameters, time)`.

    The state has shape (n,), and the parameters are a dict of numbers and arrays.
    `gain_and_loss` takes the same arguments and returns two arrays, neither negative, with f = gain − state·loss;
    the scheme `nsfd` needs it. `switches` names formulas such
    as "sign(v)", whose values the function finds among its parameters, so that their jumps are located. `events` are
    dicts with the keys of a model file's. `noise` takes the same arguments too, and returns what multiplies dW: shape
    (n,) for a Wiener process for each variable, or (n, m) for m that they share. `calculus` may be "stratonovich".

    >>> function_model(lambda x, p: x * (p["K"] - x), ["x"], {"K": 2}, box={"x": (0, 5)}).variables
    ('x',)
    """
    names = () if isinstance(variables, str) else tuple(plain_name(str(v)) for v in variables)
    if not names or len(set(names)) < len(names) or not all(re.fullmatch(NAME, v) for v in names):
        raise InputError(f'variables must be a list of different names, such as ["x", "y"], not {quoted(variables)}.')
    values = {plain_name(key): number_or_array(key, value) for key, value in (parameters or {}).items()}
    if shared := set(names) & set(values):
        raise InputError(f"{listed(sorted(shared))} is both a variable and a parameter. Rename one.")

    arrays = {key: (x.shape, x.dtype.kind == "i") for key, x in values.items() if isinstance(x, np.ndarray)}
    symbols, formulas = {name: sympy.Symbol(name) for name in (*names, *values) if name not in arrays}, {}
    if not isinstance(switches or {}, Mapping):
        raise InputError('switches must name formulas, as in {"friction": "sign(v)"}.')
    for key, text in (switches or {}).items():
        with within(f"switch {quoted(key)}"):
            if key in symbols or key in arrays:
                raise InputError("a variable or parameter has that name. Rename one.")
            formulas[key] = expression_of(text, symbols)
    jumps, given_values = read_events(events, symbols | formulas, names, values), values | dict.fromkeys(formulas, 1.0)

    def traced(what: str, given: Callable[..., Any], shape: tuple[Any, ...]) -> tuple[Any, str]:
        return trace(what, lambda x, p, t: _apply(given, x, p, t), shape, np.ones(len(names)), given_values, 0.0)

    jaxpr, digest = traced("the model's function", function, (len(names),))
    if gain_and_loss is not None:
        digest += traced("gain_and_loss", gain_and_loss, (2, len(names)))[1]
    stratonovich, shaking = is_stratonovich(calculus), None
    if noise is not None:
        check_calculus(stratonovich, kind)
        terms, own = traced("noise", noise, (len(names), ...))
        shaking, digest = (
            FunctionNoise(stratonovich, noise, _reads_time(terms)),
            f"{digest}, the noise {own} {calculus}",
        )
    system = FunctionSystem(
        names,
        tuple(values),
        _reads_time(jaxpr),
        function,
        gain_and_loss,
        formulas,
        jumps,
        kind != "map" and _jumps(jaxpr),
        arrays,
    )
    digest += f", the switches {switches!r} and the events {events!r}" * bool(formulas or jumps)
    ranges = {plain_name(key): bounds_of(key, bounds) for key, bounds in (box or {}).items()}
    angles = {plain_name(key): value for key, value in (periodic or {}).items()}
    frame = Frame(ranges, {}, angles, forcing_period, noise=shaking)
    title = name or str(getattr(function, "__name__", "model")).strip("<>")
    return Model(title, kind, f"# A JAX function with the digest {digest}", system, values, frame).replace(start=start)
