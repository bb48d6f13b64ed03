"""The functions that are computed in plain arithmetic, against NumPy's."""

import jax
import numpy as np
import pytest
import sympy

from jaxnsfd.compiling.elementary import trig
from jaxnsfd.compiling.elementary.powers import raised, root_raised
from jaxnsfd.models.formulas.parser import parse
from jaxnsfd.models.formulas.tape import Tape


def test_sine_and_cosine_are_accurate(doubles):
    generator = np.random.default_rng(0)
    x = np.append(generator.normal(size=20001) * 10.0 ** generator.integers(-8, 7, 20001), np.arange(-9, 9) * np.pi / 2)
    np.testing.assert_allclose(jax.jit(trig.sin)(x), np.sin(x), rtol=1e-15, atol=1e-25)
    np.testing.assert_allclose(jax.jit(trig.cos)(x), np.cos(x), rtol=1e-15, atol=1e-25)
    np.testing.assert_allclose(jax.vmap(jax.grad(trig.cos))(x), -np.sin(x), rtol=1e-15, atol=1e-25)
    assert np.isnan(trig.sin(jax.numpy.array([np.inf, np.nan]))).all()
    assert trig.cos(jax.numpy.zeros(1)) == 1


def test_powers_are_right_to_a_few_roundings(doubles):
    generator = np.random.default_rng(0)
    x, p = 10 ** generator.uniform(-30, 30, 10_000), generator.uniform(-8, 8, 10_000)
    np.testing.assert_allclose(raised(x, p), x**p, rtol=2e-15)
    x, p = np.meshgrid([0, 1, -1, -2, 1e300, 1e-300, np.inf], [0, 1, 2, 3, -2, 0.5, -0.5, 400])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(raised(x, p), x**p, rtol=2e-15)
    assert jax.grad(raised, (0, 1))(2.0, 1.5) == pytest.approx((1.5 * 2**0.5, 2**1.5 * np.log(2)))


@pytest.mark.parametrize("halves", [-5, -3, -1, 1, 3, 7])
def test_half_powers_are_roots_with_a_slope_at_zero(doubles, halves):
    x, p = np.append(10 ** np.random.default_rng(0).uniform(-30, 30, 1000), 0), halves / 2
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(root_raised(x, halves), x**p, rtol=1e-15)
        slopes = jax.vmap(jax.grad(lambda x: root_raised(x, halves)))(x)
        np.testing.assert_allclose(slopes, p * x ** (p - 1), rtol=1e-15)


def test_a_tape_follows_its_input():
    x, outputs, names = np.ones(5), np.empty((3, 5)), {name: sympy.Symbol(name) for name in "xk"}
    formulas = [parse(text, names) for text in ("k*x^1.5 + sin(x)", "max(x, k) + piecewise(1, x > 1, 0)", "k")]
    tape = Tape(formulas, {names["k"]: 2.0}, {names["x"]: x}, list(outputs))
    for x[:] in np.random.default_rng(0).uniform(0, 4, (3, 5)):
        tape.run()
        np.testing.assert_allclose(outputs, [2 * x**1.5 + np.sin(x), np.maximum(x, 2) + (x > 1), 2 + 0 * x], rtol=1e-14)
