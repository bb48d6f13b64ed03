"""Jury's test of whether every root of a polynomial lies inside the unit circle, for any degree.

The polynomial is p(λ) = λⁿ + a₁λⁿ⁻¹ + … + aₙ. Each row of Jury's table is made from the one above, and is divided by
its first entry, so that no row underflows: bₖ = (aₖ − aₙ·aₙ₋ₖ)/(1 − aₙ²). The roots lie inside if and only if
p(1) > 0, (−1)ⁿp(−1) > 0, and the last entry of each row of degree 2 or more is below 1 in size.
"""

import math
from collections.abc import Sequence
from typing import Any

import mpmath
import numpy as np

from jaxnsfd.tolerances import TINY

# A short step puts every multiplier near 1, and each of them can then cancel all the digits of a double in two rows.
DIGITS_FOR_A_ROOT = 40


def conditions_of(coefficients: Sequence[Any]) -> list[Any]:
    """The quantities that must be positive, from a₁ … aₙ. The table ends at a row whose last entry is ±1."""
    row = [1, *coefficients]
    conditions = [sum(row), sum(a * (-1) ** k for k, a in enumerate(row))]
    while len(row) > 2:
        conditions.append(1 - abs(last := row[-1]))
        if conditions[-1] == 0:
            break
        row = [(a - last * b) / (1 - last**2) for a, b in zip(row[:-1], row[::-1])]
    return conditions


def jury_test(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients a₁ … aₙ of the polynomial that has these roots, and the values of Jury's conditions."""
    if not np.isfinite(multipliers).all():
        return np.full(len(multipliers), np.nan), np.full(len(multipliers) + 1, np.nan)
    with mpmath.workdps(DIGITS_FOR_A_ROOT * (len(multipliers) + 1)):
        row = [mpmath.mpc(1)]
        for root in map(complex, multipliers):
            row = [a - root * b for a, b in zip([*row, 0], [0, *row])]
        coefficients = [a.real for a in row[1:]]
        values = [math.copysign(max(abs(float(x)), TINY), x) if x else 0.0 for x in conditions_of(coefficients)]
        return np.array(coefficients, float), np.array(values)
