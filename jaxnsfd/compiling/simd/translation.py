"""From a jaxpr to code, equation by equation. A loop whose lanes end at different times runs under a mask."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxnsfd.compiling.elementary import exponentials, powers, trig
from jaxnsfd.compiling.simd.arithmetic import DOUBLE, ELEMENTWISE, both, chosen, converted
from jaxnsfd.compiling.simd.arrays import Array, Buffer, Index, Scalar, affine, as_value, constant, is_small
from jaxnsfd.compiling.simd.builder import Builder, Unsupported, Value
from jaxnsfd.compiling.simd.indexing import INDEXING

# The primitives that call a function, with the parameter that holds it.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
IDENTITIES = ("optimization_barrier", "stop_gradient", "copy", "device_put")
SERIES = ("exp", "expm1", "log", "log1p", "logistic", "tanh", "sinh", "cosh")
IN_ARITHMETIC: dict[str, Callable[..., Any]] = {"sin": trig.sin, "cos": trig.cos, "pow": powers.power}
IN_ARITHMETIC |= {name: getattr(exponentials, name) for name in SERIES}
# The elementary functions that formulas call themselves, and those of noise, beside which rounding is nothing.
FUSED = ("shifted_sine", "raised", "normal_pair", "noisy_step")


@cache
def _expansion(name: str, dtype: np.dtype, operands: int) -> ClosedJaxpr:
    """An elementary function in the plain arithmetic of float64, as accurate as the `dtype` needs."""
    function, terms = IN_ARITHMETIC[name], exponentials.ALL_TERMS if dtype == DOUBLE else exponentials.FEW_TERMS
    return jax.make_jaxpr(partial(function, terms=terms) if name in SERIES else function)(*[np.float64(1)] * operands)


def _shape(variable: Any) -> tuple[int, ...]:
    return tuple(variable.aval.shape)


def _dtype(variable: Any) -> Any:
    return variable.aval.dtype


def _parts(items: Sequence[Any], *counts: int) -> list[list[Any]]:
    """The items in parts of these lengths, and the rest."""
    cuts = np.cumsum([0, *counts]).tolist()
    return [list(items[begin:end]) for begin, end in zip(cuts, [*cuts[1:], None])]


def _shared(jaxpr: Jaxpr) -> set[Any]:
    """The large arrays that several loops would read, and so are worth storing."""
    readers: dict[Any, set[int]] = defaultdict(set)
    for number, output in enumerate(jaxpr.outvars):
        if not isinstance(output, Literal):
            readers[output].add(-1 - number)
    shared = set()
    for number, equation in reversed(list(enumerate(jaxpr.eqns))):
        large = [output for output in equation.outvars if not is_small(_shape(output))]
        shared.update(several := [output for output in large if len(readers[output]) > 1])
        name = equation.primitive.name
        is_fused = large and not several and (name in ELEMENTWISE or name in IN_ARITHMETIC or name in CALLS)
        loops = set().union(*(readers[output] for output in large)) if is_fused else {number}
        for operand in equation.invars:
            if not isinstance(operand, Literal) and _shape(operand):
                readers[operand] |= loops
    return shared | {argument for argument in jaxpr.invars if len(readers[argument]) > 1}


@dataclass(frozen=True, eq=False)
class Translator:
    code: Builder
    mask: Value  # the lanes whose results count
    fuses: bool = False  # whether a product and a sum may become one instruction, as within elementary functions
    variation: dict[Any, list[bool]] = field(default_factory=dict)  # what `_varying` has found
    shared: Callable[[Jaxpr], set[Any]] = field(default_factory=lambda: cache(_shared))

    def call(self, function: ClosedJaxpr, arguments: Sequence[Array]) -> list[Array]:
        code, jaxpr = self.code, function.jaxpr
        arrays: dict[Any, Array] = dict(zip(jaxpr.invars, arguments, strict=True))
        arrays |= {name: constant(code, x, _dtype(name)) for name, x in zip(jaxpr.constvars, function.consts)}

        for name, array in zip(jaxpr.invars, arguments):
            if not array.is_cheap and name in self.shared(jaxpr):
                array.computed()

        def read(operand: Any) -> Array:
            return constant(code, operand.val, _dtype(operand)) if type(operand) is Literal else arrays[operand]

        for equation in jaxpr.eqns:
            for name, array in zip(equation.outvars, self._applied(equation, list(map(read, equation.invars)))):
                if array.dtype != _dtype(name) or array.shape != _shape(name):
                    raise Unsupported(f"these options of {equation.primitive.name}")
                if type(array) is not Scalar:
                    if not array.shape:
                        array = Scalar(code, array[()])
                    elif is_small(array.shape) or name in self.shared(jaxpr):
                        array.computed()
                arrays[name] = array
        return list(map(read, jaxpr.outvars))

    def _applied(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        code, name, options = self.code, equation.primitive.name, equation.params
        if name in IN_ARITHMETIC:
            return [self._elementwise(partial(self._expanded, name), equation.outvars[0], operands)]
        if name in ELEMENTWISE:
            flags = {"fuses": True} if self.fuses and name in ("add", "sub", "mul") else {}
            return [
                self._elementwise(partial(ELEMENTWISE[name], code, **options, **flags), equation.outvars[0], operands)
            ]
        if name in CALLS:
            return replace(self, fuses=self.fuses or options.get("name") in FUSED).call(options[CALLS[name]], operands)
        if name in IDENTITIES:
            return operands
        if name in INDEXING:
            shapes = list(map(_shape, equation.outvars))
            if equation.primitive.multiple_results:
                return INDEXING[name](code, shapes, *operands, **options)  # type: ignore[no-any-return]
            return [INDEXING[name](code, shapes[0], *operands, **options)]
        if name in ("while", "scan", "cond"):
            return getattr(self, f"_{name}")(equation, [x.computed() for x in operands], **options)  # type: ignore[no-any-return]
        raise Unsupported(name)

    def _elementwise(self, rule: Callable[..., Value], result: Any, operands: Sequence[Array]) -> Array:
        if not (shape := _shape(result)):
            return Scalar(self.code, rule(*[x[()] for x in operands]))

        def element(index: Index) -> Value:
            return rule(*[x[tuple(p if n > 1 else 0 for p, n in zip(index, x.shape))] for x in operands])

        operands = [x if x.shape == shape else x.computed() for x in operands]
        return Array(self.code, shape, result.aval.dtype, any(x.varying for x in operands), element)

    def _expanded(self, name: str, *operands: Value) -> Value:
        code, dtype = self.code, operands[0].dtype
        wide = [Scalar(code, converted(code, x, DOUBLE)) for x in operands]
        return converted(
            code, replace(self, fuses=True).call(_expansion(name, dtype, len(operands)), wide)[0][()], dtype
        )

    def _varying(self, function: ClosedJaxpr, arguments: Sequence[bool]) -> list[bool]:
        """Which results may vary between lanes, given which arguments do."""
        if (key := (jaxpr := function.jaxpr, *arguments)) not in self.variation:
            varying = {id(name) for name, flag in zip(jaxpr.invars, arguments) if flag}
            for equation in jaxpr.eqns:
                if any(id(operand) in varying for operand in equation.invars):
                    varying.update(map(id, equation.outvars))
            self.variation[key] = [id(name) in varying for name in jaxpr.outvars]
        return self.variation[key]

    def _carried(
        self, body: ClosedJaxpr, before: Sequence[Array], carry: Sequence[Array], after: Sequence[Array]
    ) -> list[bool]:
        """Which parts of a loop's carry may vary between lanes after any number of rounds."""
        flags = [x.varying for x in carry]
        while True:
            results = self._varying(body, [*(x.varying for x in before), *flags, *(x.varying for x in after)])
            if (wider := [old or new for old, new in zip(flags, results)]) == flags:
                return flags
            flags = wider

    def _loop(
        self,
        carry: Sequence[Array],
        flags: Sequence[bool],
        running: Callable[[list[Array]], Value],
        body: Callable[[list[Array]], Sequence[Array]],
    ) -> list[Array]:
        """A loop over arrays. Each is read from one buffer and written to another, and then the two change places."""
        code, initial = self.code, list[Value]()
        buffers = [Buffer(code, x.shape, x.dtype, flag) if x.shape else None for x, flag in zip(carry, flags)]
        for x, flag, buffer in zip(carry, flags, buffers):
            if buffer:
                x.write(buffer.store)
            initial += (
                [buffer.pointer, Buffer(code, x.shape, x.dtype, flag).pointer] if buffer else [code.splat(x[()], flag)]
            )
        places = np.cumsum([0, *(2 if buffer else 1 for buffer in buffers)]).tolist()

        def arrays(values: list[Value]) -> list[Array]:
            return [b.at(values[i]).read() if b else Scalar(code, values[i]) for i, b in zip(places, buffers)]

        def following(values: list[Value]) -> list[Value]:
            after = []
            for i, buffer, x in zip(places, buffers, body(arrays(values))):
                if buffer:
                    x.write(buffer.at(values[i + 1]).store)
                after += [values[i + 1], values[i]] if buffer else [x[()]]
            return after

        return arrays(code.loop(initial, lambda values: running(arrays(values)), following))

    def _either(self, choose: Callable[..., Value], which: Value, *cases: Array) -> Array:
        varying, first = which.varying or any(x.varying for x in cases), cases[0]
        array = Array(self.code, first.shape, first.dtype, varying, lambda i: choose(which, *(x[i] for x in cases)))
        return array if first.shape else Scalar(self.code, array[()])

    def _while(self, _: JaxprEqn, operands: list[Array], **options: Any) -> list[Array]:
        code, test, body = self.code, options["cond_jaxpr"], options["body_jaxpr"]
        tested, used, carry = _parts(operands, options["cond_nconsts"], options["body_nconsts"])
        flags = self._carried(body, used, carry, ())
        (masked,), active = self._varying(test, [*(x.varying for x in tested), *flags]), []

        def running(arrays: list[Array]) -> Value:
            holds = self.call(test, [*tested, *arrays])[0][()]
            active.append(both(code, self.mask, holds) if masked else self.mask)
            return code.any(active[0] if masked else holds)

        def following(arrays: list[Array]) -> list[Array]:
            after = replace(self, mask=active[0]).call(body, [*used, *arrays])
            return (
                [self._either(code.select, active[0], new, old) for new, old in zip(after, arrays)] if masked else after
            )

        return self._loop(carry, [masked or flag for flag in flags], running, following)

    def _scan(self, equation: JaxprEqn, operands: list[Array], **options: Any) -> list[Array]:
        if "ft_in" in options:  # as later versions of JAX describe the operands
            used, carry, scanned = map(list, options["ft_in"].update(operands).unpack())
        else:
            used, carry, scanned = _parts(operands, options["num_consts"], options["num_carry"])
        code, body, length, count = self.code, options["jaxpr"], options["length"], len(carry)
        flags = self._carried(body, used, carry, scanned)
        results = self._varying(body, [*(x.varying for x in used), *flags, *(x.varying for x in scanned)])
        stacks = [
            Buffer(code, _shape(y), _dtype(y), flag) for y, flag in zip(equation.outvars[count:], results[count:])
        ]

        def following(arrays: list[Array]) -> list[Array]:
            done = arrays[0][()]
            row = affine(code, done, -1, length - 1) if options["reverse"] else done
            items = [x.view(x.shape[1:], lambda index: (row, *index)) for x in scanned]
            after, outputs = _parts(self.call(body, [*used, *arrays[1:], *items]), count)
            for stack, y in zip(stacks, outputs):
                y.write(lambda index, value, stack=stack: stack.store((row, *index), value))
            return [Scalar(code, as_value(code, affine(code, done, 1, 1))), *after]

        def running(arrays: list[Array]) -> Value:
            return ELEMENTWISE["lt"](code, arrays[0][()], as_value(code, length))

        after = self._loop([Scalar(code, as_value(code, 0)), *carry], [False, *flags], running, following)
        return [*after[1:], *(stack.read() for stack in stacks)]

    def _cond(self, _: JaxprEqn, operands: list[Array], **options: Any) -> list[Array]:
        """Every branch runs in all lanes. So none may hold a loop, which might never end where it is not taken."""
        if any("while[" in str(branch) for branch in options["branches"]):
            raise Unsupported("a loop within a branch")
        results = [self.call(branch, operands[1:]) for branch in options["branches"]]
        return [self._either(partial(chosen, self.code), operands[0][()], *cases) for cases in zip(*results)]
