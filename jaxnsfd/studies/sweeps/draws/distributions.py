"""The distribution of one parameter, as its quantile function, and the Sobol' points at which that is taken."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.errors import LONGEST_DETAIL, InputError, finite, printable, quoted, unknown
from jaxnsfd.models.formulas.parser import plain_formula

FORMS = {
    "uniform": ("LOW", "HIGH"),
    "loguniform": ("LOW", "HIGH"),
    "normal": ("MEAN", "SD"),
    "lognormal": ("MU", "SIGMA"),
}
# The binary digits of a Sobol' point, as by default in SciPy. They tell a thousand times the most draws apart.
BITS = 30
# Points are moved to the middles of their cells, since the quantile of exactly 0 may be infinite.
HALF_CELL = 2.0 ** -(BITS + 1)
# The standard deviations between the mean of a normal distribution and its farthest possible draw.
FARTHEST = -NormalDist().inv_cdf(HALF_CELL)
# The largest logarithm, of either sign, whose number is an ordinary double.
LARGEST_LOGARITHM = -math.log(sys.float_info.min)


class Distribution(NamedTuple):
    text: str
    quantiles: Callable[[np.ndarray], np.ndarray]
    is_normal: bool = False


def sobol_points(count: int, dimensions: int, seed: int) -> np.ndarray:
    """The first points of a scrambled Sobol' sequence, all strictly between 0 and 1."""
    from scipy.stats import qmc  # it takes over a second to import

    engine = qmc.Sobol(dimensions, bits=BITS, rng=seed)
    # SciPy warns unless the first call asks for a power of 2.
    first = engine.random_base2(count.bit_length() - 1)
    return np.vstack([first, engine.random(count - len(first))]) + HALF_CELL


def normal_quantiles(points: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return np.asarray(ndtri(points))


def _number(what: str, value: Any) -> float:
    if isinstance(value, str):
        with suppress(ValueError):
            return finite(what, float(plain_formula(value)))
        if "," in value:
            raise InputError(f"{what} is {quoted(value)}. Write it with a decimal point and no commas.")
    return finite(what, value)


def _between(kind: str, low: float, high: float) -> Distribution:
    if low >= high:
        remedy = "Put the lower bound first" if low > high else "Widen the range, or fix the parameter with --set"
        raise InputError(f"{kind} runs from {low:g} to {high:g}. {remedy}.")
    text = f"{kind} from {low:g} to {high:g}"
    if kind == "uniform":
        return Distribution(text, lambda u: ((1 - u) * low + u * high).clip(low, high))
    if low <= 0:
        raise InputError(f"loguniform needs bounds above 0, not {low:g}. Raise the lower bound, or use uniform.")
    return Distribution(text, lambda u: np.exp((1 - u) * math.log(low) + u * math.log(high)).clip(low, high))


def _around(kind: str, mean: float, deviation: float) -> Distribution:
    if deviation <= 0:
        raise InputError(
            f"{FORMS[kind][1]} of {kind} must be above 0, not {deviation:g}. To fix the parameter, use --set."
        )
    reach, moments = abs(mean) + FARTHEST * deviation, f"mean {mean:g} and standard deviation {deviation:g}"
    if kind == "normal":
        if not math.isfinite(reach):
            raise InputError("its draws would be too large for double precision. Rescale the parameter.")
        return Distribution(f"normal with {moments}", lambda u: mean + deviation * normal_quantiles(u), True)
    if reach > LARGEST_LOGARITHM:
        raise InputError(
            "its draws would be beyond double precision. MU and SIGMA of lognormal are the mean and the standard "
            "deviation of the natural logarithm, so give the logarithm of the median as MU."
        )
    text = f"lognormal with median {math.exp(mean):.6g} and sigma {deviation:g}"
    return Distribution(text, lambda u: np.exp(mean + deviation * normal_quantiles(u)))


def _from_scipy(given: Any, quantile: Callable[[np.ndarray], Any]) -> Distribution:
    def quantiles(points: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(quantile(points[:, None]), float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"its quantiles cannot be taken ({printable(error)[:LONGEST_DETAIL]}). "
                "Give a distribution with its numbers, such as scipy.stats.gamma(2)."
            ) from None
        if values.size != points.size or not np.isfinite(values).all():
            raise InputError("its quantiles are not single finite numbers. Check the numbers that it was made with.")
        return values.ravel()

    if not (kind := getattr(getattr(given, "dist", None), "name", None)):
        return Distribution(f"a distribution of the class {type(given).__name__}", quantiles)
    numbers = [*map(str, given.args), *(f"{key}={value}" for key, value in given.kwds.items())]
    return Distribution(f"{kind}({', '.join(numbers)})", quantiles, kind == "norm")


def distribution_of(given: Any) -> Distribution:
    """From text such as "uniform:0:1", a tuple such as ("uniform", 0, 1), or one of SciPy's distributions."""
    if callable(quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None)):
        return _from_scipy(given, quantile)
    parts = given.split(":") if isinstance(given, str) else given if isinstance(given, tuple | list) else ()
    if not parts or not isinstance(parts[0], str) or not parts[0].strip().replace("-", "").replace("_", "").isalpha():
        forms = ", ".join(":".join((kind, *numbers)) for kind, numbers in FORMS.items())
        raise InputError(f"{quoted(given)} is no distribution. Write one of {forms}.")
    if (kind := parts[0].strip().casefold()) not in FORMS:
        raise unknown("distribution", parts[0], FORMS)
    if len(parts) != 1 + len(FORMS[kind]):
        raise InputError(f"{kind} takes two numbers, not {len(parts) - 1}. Write {':'.join((kind, *FORMS[kind]))}.")
    first, second = (_number(f"{what} of {kind}", value) for what, value in zip(FORMS[kind], parts[1:]))
    return (_between if kind.endswith("uniform") else _around)(kind, first, second)
