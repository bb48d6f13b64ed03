"""JAX's element-wise primitives, with the meaning that XLA gives them for NaN, overflow and division by zero.

A model's formula is rounded as it is written: its operations are neither reordered nor fused.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from jaxnsfd.compiling.simd.builder import BOOL, Builder, Unsupported, Value

# The functions that the C library computes, one lane at a time.
FROM_C_LIBRARY = ("tan", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "cbrt", "exp2", "erf", "erfc")
DOUBLE = np.dtype(np.float64)


def _by_kind(
    floats: str, signed: str, unsigned: str | None = None, dtype: np.dtype | None = None
) -> Callable[..., Value]:
    """A binary operation that is one instruction for each kind of number."""
    instructions = {"f": floats, "i": signed, "u": unsigned or signed, "b": unsigned or signed}

    def apply(code: Builder, a: Value, b: Value, fuses: bool = False, **_: Any) -> Value:
        return code.binary(instructions[a.dtype.kind] + " contract" * (fuses and a.dtype.kind == "f"), a, b, dtype)

    return apply


add, subtract, _times = _by_kind("fadd", "add"), _by_kind("fsub", "sub"), _by_kind("fmul", "mul")
equal, unequal = _by_kind("fcmp oeq", "icmp eq", None, BOOL), _by_kind("fcmp une", "icmp ne", None, BOOL)
less, at_most = (_by_kind(f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}", BOOL) for name in ("lt", "le"))
both, either = _by_kind("", "and"), _by_kind("", "or")


def multiply(code: Builder, a: Value, b: Value, **options: Any) -> Value:
    return a if b.constant == 1 else b if a.constant == 1 else _times(code, a, b, **options)


def _like(code: Builder, number: Any, value: Value) -> Value:
    return code.literal(number, value.dtype)


def _intrinsic(name: str, code: Builder, x: Value, **_: Any) -> Value:
    return code.call(f"llvm.{name}.{code.suffix(x.dtype, x.varying)}", x.dtype, x.varying, x)


def _from_c_library(name: str, code: Builder, *arguments: Value, **_: Any) -> Value:
    dtype, wide = arguments[0].dtype, code.alike(*(converted(code, x, DOUBLE) for x in arguments))
    if not wide[0].varying:
        return converted(code, code.call(name, DOUBLE, False, *wide), dtype)
    result = code.splat(code.literal(0, DOUBLE))
    for lane in range(code.width):
        own = [code.pure(f"extractelement {code.typed(x)}, i32 {lane}", DOUBLE, False, x) for x in wide]
        value = code.call(name, DOUBLE, False, *own)
        text = f"insertelement {code.typed(result)}, {code.typed(value)}, i32 {lane}"
        result = code.pure(text, DOUBLE, True, result, value)
    return converted(code, result, dtype)


def _extreme(is_maximum: bool, code: Builder, a: Value, b: Value) -> Value:
    """The comparison passes on a NaN in `b`, and a further test one in `a`."""
    a, b = (b, a) if b.constant is not None else (a, b)
    chosen = code.select(less(code, b, a) if is_maximum else less(code, a, b), a, b)
    is_a_number = a.dtype.kind != "f" or (a.constant is not None and not np.isnan(a.constant))
    return chosen if is_a_number else code.select(unequal(code, a, a), a, chosen)


maximum, minimum = partial(_extreme, True), partial(_extreme, False)


def _negative(code: Builder, x: Value) -> Value:
    if x.dtype.kind == "f":
        return code.pure(f"fneg {code.typed(x)}", x.dtype, x.varying, x)
    return subtract(code, _like(code, 0, x), x)


def _absolute(code: Builder, x: Value) -> Value:
    return _intrinsic("fabs", code, x) if x.dtype.kind == "f" else maximum(code, x, _negative(code, x))


def _sign(code: Builder, x: Value) -> Value:
    zero = _like(code, 0, x)
    return code.select(less(code, zero, x), _like(code, 1, x), code.select(less(code, x, zero), _like(code, -1, x), x))


def _whole_division(name: str, code: Builder, a: Value, b: Value) -> Value:
    """The processor would stop the program at a divisor of 0, and at the least number divided by −1."""
    by_zero, is_signed = equal(code, b, _like(code, 0, b)), a.dtype.kind == "i"
    by_minus_one = equal(code, b, _like(code, -1, b)) if is_signed else code.literal(False, BOOL)
    safe = code.select(either(code, by_zero, by_minus_one), _like(code, 1, b), b)
    result = code.binary(("s" if is_signed else "u") + name, a, safe)
    result = code.select(by_minus_one, _negative(code, result), result)
    return code.select(by_zero, a if name == "rem" else _like(code, -1, a), result)


def _divide(code: Builder, a: Value, b: Value) -> Value:
    return code.binary("fdiv", a, b) if a.dtype.kind == "f" else _whole_division("div", code, a, b)


def _remainder(code: Builder, a: Value, b: Value) -> Value:
    return _from_c_library("fmod", code, a, b) if a.dtype.kind == "f" else _whole_division("rem", code, a, b)


def _shift(instruction: str, code: Builder, a: Value, b: Value) -> Value:
    """LLVM leaves a shift by the whole width undefined."""
    most = _like(code, 8 * a.dtype.itemsize - 1, b)
    beyond = code.binary("ashr", a, most) if instruction == "ashr" else _like(code, 0, a)
    return code.select(code.binary("icmp ule", b, most, BOOL), code.binary(instruction, a, b), beyond)


def _whole_power(code: Builder, x: Value, y: int) -> Value:
    if y < 0:
        return _divide(code, _like(code, 1, x), _whole_power(code, x, -y))
    result = _like(code, 1, x)
    for digit in reversed(f"{y:b}"):
        result, x = multiply(code, result, x) if digit == "1" else result, multiply(code, x, x)
    return result


def _whole_part(code: Builder, x: Value, dtype: np.dtype) -> Value:
    """A float as a whole number. One that is too large gives the nearest that fits, and NaN gives 0."""
    limits = np.iinfo(dtype)
    low, high = _like(code, limits.min, x), _like(code, float(limits.max + 1), x)
    inside = code.cast("fptosi" if dtype.kind == "i" else "fptoui", x, dtype)
    below = code.select(at_most(code, x, low), code.literal(limits.min, dtype), code.literal(0, dtype))
    within = code.select(less(code, low, x), inside, below)
    return code.select(at_most(code, high, x), code.literal(limits.max, dtype), within)


def converted(code: Builder, x: Value, new_dtype: Any, **_: Any) -> Value:
    old, new = x.dtype, np.dtype(new_dtype)
    if old == new:
        return x
    if x.constant is not None and (old.kind != "f" or new == DOUBLE):
        return code.literal(x.constant, new)
    if new == BOOL:
        return unequal(code, x, _like(code, 0, x))
    if old.kind == "f":
        return (
            code.cast("fpext" if new == DOUBLE else "fptrunc", x, new) if new.kind == "f" else _whole_part(code, x, new)
        )
    if new.kind == "f":
        return code.cast("sitofp" if old.kind == "i" else "uitofp", x, new)
    if old == BOOL or old.itemsize < new.itemsize:
        return code.cast("sext" if old.kind == "i" else "zext", x, new)
    return code.cast("trunc" if old.itemsize > new.itemsize else "bitcast", x, new)


def _reinterpreted(code: Builder, x: Value, new_dtype: Any) -> Value:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("a reinterpretation that changes the size")
    return code.cast("bitcast", x, np.dtype(new_dtype))


def chosen(code: Builder, which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return code.select(which, cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = code.select(at_most(code, _like(code, number, which), which), case, result)
    return result


def _rounded(code: Builder, x: Value, rounding_method: Any) -> Value:
    return _intrinsic("roundeven" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round", code, x)


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: partial(_from_c_library, name) for name in FROM_C_LIBRARY},
    **{name: partial(_intrinsic, name) for name in ("sqrt", "floor", "ceil")},
    "add": add,
    "add_any": add,
    "sub": subtract,
    "mul": multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": _negative,
    "abs": _absolute,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda code, low, x, high: minimum(code, maximum(code, x, low), high),
    "round": _rounded,
    "square": lambda code, x: multiply(code, x, x),
    "integer_pow": _whole_power,
    "rsqrt": lambda code, x, **_: _divide(code, _like(code, 1, x), _intrinsic("sqrt", code, x)),
    "is_finite": lambda code, x: less(code, _absolute(code, x), _like(code, np.inf, x)),
    "eq": equal,
    "ne": unequal,
    "lt": less,
    "le": at_most,
    "gt": lambda code, a, b: less(code, b, a),
    "ge": lambda code, a, b: at_most(code, b, a),
    "and": both,
    "or": either,
    "xor": _by_kind("", "xor"),
    "not": lambda code, x: code.binary("xor", x, _like(code, -1, x)),
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "select_n": chosen,
    "convert_element_type": converted,
    "bitcast_convert_type": _reinterpreted,
}
