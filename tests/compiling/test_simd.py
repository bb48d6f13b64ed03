"""SIMD code beside XLA, NumPy and closed forms."""

import itertools
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxnsfd
from jaxnsfd.compiling.kernels import Kernel
from jaxnsfd.compiling.rowwise import Probe, with_jacobian
from jaxnsfd.compiling.simd import machine
from jaxnsfd.compiling.vectorised import Vectorised
from jaxnsfd.models.network.product import Sparse

pytestmark = [
    pytest.mark.skipif(not machine.is_supported(), reason="XLA compiles everything here"),
    pytest.mark.usefixtures("doubles"),
]
EDGES = np.array([0, -0.0, 1, -1, 0.5, -2.5, 3.5, 1e-300, 1e300, -1e300, 2.0**31, 2.0**63, np.inf, -np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 7, -7, 31, 32, 64, 2**31 - 1, -(2**31)], np.int32)


def prepared(function, *arguments, shared=0, loops=False):
    return Vectorised(lambda: function, (), shared, loops).prepared(*arguments)


def in_simd(function, *arguments, shared=0):
    return prepared(function, *arguments, shared=shared).run()


def assert_as_xla(function, *rows, rtol=1e-13):
    ours, theirs = (jax.tree.leaves(run(*rows)) for run in (lambda *x: in_simd(function, *x), jax.vmap(function)))
    for a, b in zip(ours, theirs, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a.astype(float), np.asarray(b, float), rtol=rtol, atol=rtol and 1e-14)


def pairs(values):
    return np.array(list(itertools.product(values, values))).T


def test_floats_are_treated_as_xla_treats_them():
    def everything(a, b):
        both = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.ge
        one = lax.abs, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round, lax.sqrt, lax.is_finite, lax.neg
        limited = jnp.clip(a, -1, 2), jnp.maximum(1.0, a), lax.clamp(-1.0, a, b), a**3, jnp.fmax(a, b)
        kinds = np.int32, np.int64, np.uint32, np.float32, bool
        return [f(a, b) for f in both], [f(a) for f in one], limited, [a.astype(kind) for kind in kinds]

    assert_as_xla(everything, *pairs(EDGES), rtol=0)


@pytest.mark.parametrize("kind", [np.int32, np.uint32, np.int64])
def test_whole_numbers_neither_trap_nor_differ_from_xla(kind):
    def everything(a, b):
        shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
        both = lax.div, lax.rem, lax.mul, lax.max, lax.lt, jnp.mod, jnp.floor_divide, lax.bitwise_xor, *shifts
        return [f(a, b) for f in both], ~a, a.astype(float), a.astype(np.uint16), a.astype(np.int64)

    assert_as_xla(everything, *pairs(WHOLE).astype(kind), rtol=0)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_elementary_functions_are_within_a_few_roundings_of_the_c_library(kind):
    names = "exp", "expm1", "log", "log1p", "tanh", "sinh", "cosh", "tan", "arctan", "arcsinh", "cbrt"
    ours = [*(getattr(jnp, name) for name in names), jax.nn.sigmoid, jax.scipy.special.erf]
    theirs = [*(getattr(np, name) for name in names), scipy.special.expit, scipy.special.erf]
    sizes = np.concatenate([np.geomspace(1e-30, 1e30, 500), np.linspace(0, 750, 3001), np.linspace(0, 2, 1001)])
    with np.errstate(all="ignore"):
        x, limits = np.concatenate([sizes, -sizes, EDGES]).astype(kind), np.finfo(kind)
        for found, function in zip(in_simd(lambda x: [f(x) for f in ours], x), theirs):
            exact = function(x.astype(float)).astype(kind)
            np.testing.assert_allclose(found, exact, rtol=5 * limits.eps, atol=4 * limits.tiny, err_msg=str(function))


def test_powers_are_those_of_the_c_library():
    with np.errstate(all="ignore"):
        x, p = pairs(EDGES[EDGES != 0])
        np.testing.assert_allclose(in_simd(lax.pow, x, p), x**p, rtol=1e-14)
        np.testing.assert_array_equal(in_simd(lax.pow, EDGES, 0 * np.ones_like(EDGES)), 1)
        np.testing.assert_array_equal(in_simd(lax.pow, np.zeros_like(EDGES), EDGES), 0.0**EDGES)


def test_the_code_of_nested_stencils_grows_in_step_with_their_number():
    smoothed, x = jax.jit(lambda u: (u[:-2] + u[1:-1] + u[2:]) / 3), np.arange(200.0)[None]
    short, long = (prepared(lambda u, n=n: reduce(lambda u, _: smoothed(u), range(n), u), x) for n in (5, 10))
    assert len(long.code.code) < 3 * len(short.code.code)
    np.testing.assert_allclose(long.run(), x[:, 10:-10])


MOVES = [
    lambda x, k: x[::-1],
    lambda x, k: x.T,
    lambda x, k: x.reshape(x.shape[::-1]),
    lambda x, k: jnp.roll(x, 2, axis=1),
    lambda x, k: jnp.concatenate([x[:1] * 2, x[::2]]),
    lambda x, k: jnp.stack([x[0], x[-1], x[0] * x[-1]], axis=1),
    lambda x, k: jnp.pad(x, ((1, 0), (0, 2)), constant_values=k),
    lambda x, k: jnp.tile(x[:2], (2, 1)),
    lambda x, k: x - x.sum(axis=0) / 9,
    lambda x, k: x * x.max(axis=1, keepdims=True).clip(-1, 1),
    lambda x, k: jnp.where((x > 0.3).any(axis=0), x, -x),
    lambda x, k: jnp.tanh(x @ x.T),
    lambda x, k: x + x[k],
    lambda x, k: x + x.at[k - 3, k].get(mode="fill", fill_value=2.0),
    lambda x, k: x[np.array([0, -1, 0])],
    lambda x, k: x.at[0].set(x[-1] + k),
    lambda x, k: x.at[np.array([0, 0, 99])].add(1.5, mode="drop"),
    lambda x, k: x + jnp.arange(x.shape[1]) * (jnp.arange(len(x)) == k)[:, None] / 9,
    lambda x, k: jnp.split(x, [1], axis=1)[0] * x,
    lambda x, k: lax.fori_loop(0, k, lambda i, y: jnp.sin(y[::-1]) + i / 9, x),
    lambda x, k: lax.scan(lambda c, row: (c / 2 + row, c), x[0], x, reverse=True)[1],
    lambda x, k: lax.cond(k > 2, lambda y: y[::-1], jnp.cos, x),
    lambda x, k: with_jacobian(lambda y: jnp.sin(y) * y[::-1], x[0])[1],
]


@settings(max_examples=30)
@given(st.lists(st.sampled_from(MOVES), min_size=3, max_size=7), st.integers(1, 11), st.integers(1, 11))
def test_any_sequence_of_array_operations_gives_what_xla_gives(moves, rows, columns):
    def program(x, k):
        steps = list(itertools.accumulate(moves, lambda x, move: move(x, k), initial=x))
        return steps[-1], steps[len(steps) // 2]

    random = np.random.default_rng(rows)
    x, k = random.uniform(-1, 1, (37, rows, columns)), random.integers(-2, 8, 37)
    for ours, theirs in zip(in_simd(program, x, k), jax.jit(jax.vmap(program))(x, k)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("density", [0.02, 0.2, 1.0])
@pytest.mark.parametrize("size", [5, 40])
def test_a_sparse_product_is_scipys(size, density):
    matrix = scipy.sparse.random(size + 2, size, density, random_state=0)
    ours, x = Sparse(matrix.shape, matrix.row, matrix.col, matrix.data), np.random.default_rng(0).random((9, size))
    np.testing.assert_allclose(in_simd(lambda x: ours @ (x * x), x), (matrix @ (x * x).T).T, rtol=1e-13)


def collatz(state, _=None):
    number, steps = state
    number = jnp.where(number % 2 == 0, number // 2, 3 * number + 1)
    return (number, steps + 1), number != 1


def test_each_lane_takes_its_own_number_of_rounds():
    def count(number):
        return 0 if number == 1 else 1 + count(3 * number + 1 if number % 2 else number // 2)

    def looped(state):
        return lax.while_loop(lambda state: state[0] != 1, lambda state: collatz(state)[0], state)

    starts = np.arange(2, 1000), np.zeros(998, int)
    expected = list(map(count, starts[0].tolist()))
    assert prepared(collatz, starts, loops=True).run()[1].tolist() == expected
    assert in_simd(looped, starts)[1].tolist() == expected


def test_every_round_can_be_saved():
    call = prepared(lambda step, x, number: (x + step * number, True), 2.0, np.arange(37.0), shared=1, loops=True)
    np.testing.assert_array_equal(call.run(saved=5), np.arange(37) + np.array([0, 2, 6, 12, 20])[:, None])


def test_a_result_does_not_depend_on_the_other_rows_or_on_their_layout():
    def function(x):
        return lax.while_loop(lambda x: x.sum() < 50, lambda x: x + jnp.exp(-x[::-1]), x)

    x = np.random.default_rng(0).uniform(-3, 5, (101, 10))
    whole = in_simd(function, x)
    for rows in (np.s_[:0], np.s_[:1], np.s_[::-3], np.s_[40:73]):
        np.testing.assert_array_equal(in_simd(function, x[rows]), whole[rows])
    np.testing.assert_array_equal(in_simd(function, np.asfortranarray(x)), whole)


def test_a_loop_that_never_ends_can_be_called_off():
    def check(calls=itertools.count()):  # noqa: B008
        if next(calls) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        prepared(lambda x, _: (x + 1, True), np.zeros(3), loops=True).run(check=check)


def test_numpy_keeps_its_subnormal_numbers():
    assert in_simd(lambda x: x / 1e10, np.array([1e-300])) == 0
    assert np.float64(1e-300) / 1e10 > 0


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: jnp.abs(x + 1j),
        lambda x: x + jax.random.uniform(jax.random.key(0)),
        lambda x: x.astype("f2"),
        lambda x: x.at[1].apply(jnp.tanh),
        lambda x: jnp.nextafter(x.astype("f4"), np.float32(9)) - x.astype("f4"),
        lambda x: jnp.concatenate([x, jnp.tile(x, 0)]),
        lambda x: lax.mul(x.astype("f4"), x.astype("f4"), out_dtype=np.float64),
    ],
)
def test_xla_takes_over_what_has_no_simd_code(function):
    x = np.random.default_rng(0).random((7, 4))
    assert prepared(function, x) is None
    np.testing.assert_allclose(Probe(lambda: function, (), 0)(x, batch=4), jax.vmap(function)(x))


@pytest.mark.parametrize("name", ["mapk_switch", "pendulum", "forced_duffing"])
def test_a_default_map_compiles_nothing_with_xla(monkeypatch, name):
    """A primitive that has lost its SIMD code would otherwise only make maps slower."""
    monkeypatch.setattr(Kernel, "compiled_for", lambda kernel, *_: pytest.fail(kernel.build.__name__))
    assert jaxnsfd.map_basins(jaxnsfd.load_model(name), samples=64).verdict == "confirmed"


@pytest.mark.parametrize("name", ["pendulum", "toggle_switch"])
def test_a_map_has_the_same_labels_under_xla(name, by_xla):
    model = jaxnsfd.load_model(name)
    ours = jaxnsfd.map_basins(model, 64)
    with by_xla():
        theirs = jaxnsfd.map_basins(model, 64)
    np.testing.assert_array_equal(ours.labels, theirs.labels)
    assert ours.verdict == theirs.verdict == "confirmed"
