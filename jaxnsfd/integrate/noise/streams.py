"""Random numbers that depend only on a seed and a path's number, wherever that path is run.

Each path has its own generator, xoshiro128++ (Blackman and Vigna, 2021), which SplitMix64 starts at a random place in
its period of 2¹²⁸. JAX's own generator would take longer than the rest of a step.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxnsfd.compiling.elementary.powers import polynomial
from jaxnsfd.randomness import split_mix

WORD, SINGLE = np.uint32, np.float32
# The series of sin(x)/x and cos(x) in x², to single precision for |x| ≤ π/2, and of atanh(s)/s in s² for |s| < 0.18.
SINE, COSINE = ([SINGLE((-1) ** k / math.factorial(2 * k + odd)) for k in range(7 - odd)] for odd in (1, 0))
ATANH = [SINGLE(1 / (2 * k + 1)) for k in range(5)]
ROOT_HALF = int(SINGLE(0.5**0.5).view(np.int32))  # its bits


Stream = tuple[Any, Any, Any, Any]  # the generator's four words. A large state has them for each of its nodes


def streams(seed: int | tuple[int, ...], paths: np.ndarray, width: int = 0) -> Stream:
    """The streams of the paths with these numbers."""
    places = (paths[:, None] * width + np.arange(width) if width else paths).astype(np.uint64)
    keys = np.random.SeedSequence(seed if isinstance(seed, int) else [*seed, len(seed)]).generate_state(2, np.uint64)
    a, b = (split_mix(key, places) for key in keys)
    return a.astype(WORD), (a >> np.uint64(32)).astype(WORD), b.astype(WORD), (b >> np.uint64(32)).astype(WORD)


def _rotated(word: Any, bits: int) -> Any:
    return lax.shift_left(word, WORD(bits)) | lax.shift_right_logical(word, WORD(32 - bits))


@jax.jit
def _next(stream: Stream) -> tuple[Any, Stream]:
    a, b, c, d = stream
    c, d, word = c ^ a, d ^ b, _rotated(a + d, 7) + a
    return word, (a ^ d, b ^ c, c ^ (b << 9), _rotated(d, 11))


def drawn(stream: Stream, count: int, each: bool = False) -> tuple[list[Any], Stream]:
    """The next words, and the stream after them. Unless `each` node of a large state needs its own, they are single."""
    words = []
    for _ in range(count):
        word, stream = _next(stream)
        words.append(word if each or not word.ndim else word[0])
    return words, stream


def uniform(word: Any) -> Any:
    """A number in (0, 1], in single precision. Near 0 it has all 31 bits."""
    return ((word >> 1).astype(np.int32).astype(SINGLE) + SINGLE(0.5)) * SINGLE(2.0**-31)


def exponential(word: Any) -> Any:
    """Minus the logarithm of that."""
    bits = lax.bitcast_convert_type(uniform(word), np.int32)
    power = (bits - ROOT_HALF) >> 23
    rest = lax.bitcast_convert_type(bits - (power << 23), SINGLE)
    s = (1 - rest) / (1 + rest)
    return 2 * s * polynomial(ATANH, s * s) - power.astype(SINGLE) * SINGLE(math.log(2))


@jax.jit
def normal_pair(first: Any, second: Any) -> tuple[Any, Any]:
    """Two independent normal numbers from two words, by Box and Muller's method. They reach to ±6.6."""
    radius = lax.sqrt(2 * exponential(first))
    angle = lax.bitcast_convert_type(second, np.int32).astype(SINGLE) * SINGLE(math.pi * 2.0**-32)
    side = 1 - 2 * (first & 1).astype(np.int32).astype(SINGLE)
    square = angle * angle
    pair = radius * angle * polynomial(SINE, square), side * radius * polynomial(COSINE, square)
    return pair[0].astype(np.float64), pair[1].astype(np.float64)
