"""Dormand and Prince's explicit pair, of fifth order with an error estimate of the fourth."""

import jax.numpy as jnp

from jaxnsfd.models.system import Equations
from jaxnsfd.models.vector import Parameters, Scalar, Vector
from jaxnsfd.schemes.scheme import Pair, Trial, combined, embedded

STAGES = (  # the last is the new state
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# Δt·|λ|. Error control alone would sit at the stability limit of 3.3, where a state hovers and never comes to rest.
DAMPED = 2.8


def dopri5(equations: Equations) -> Pair:
    def trial(state: Vector, dt: Scalar, parameters: Parameters, time: Scalar) -> Trial:
        places, slopes = [state], [equations.rates(state, parameters, time)]
        for weights, share in zip(STAGES, TIMES):
            places.append(state + combined(weights, slopes) * dt)
            slopes.append(equations.rates(places[-1], parameters, time + share * dt))
        # The last two stages are at one time, so their difference shows the fastest rate.
        gaps, changes = ([jnp.abs(gap) for gap in x[-1] - x[-2]] for x in (places, slopes))
        # In a very short step they coincide, and slopes that differ by rounding would pass for an infinite rate.
        changes = [jnp.where(gap > 0, change, 0) for gap, change in zip(gaps, changes)]
        apart, change = (equations.system.across(jnp.add, x) for x in (gaps, changes))
        return Trial(places[-1], combined(ERROR, slopes) * dt, jnp.where(change > 0, DAMPED * apart / change, jnp.inf))

    return trial


DOPRI5 = embedded("dopri5", dopri5, order=5)
