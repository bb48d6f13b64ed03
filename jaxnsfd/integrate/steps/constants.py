"""The tuned numbers of error control and of locating switches, each with its reason."""

from jaxnsfd.tolerances import ROUNDING

# The next step aims at this share of the size that would just meet the tolerance, so that few attempts fail.
SAFETY = 0.85
# The bounds on the ratio of one step to the last. Beyond them the error no longer follows the scheme's order.
LEAST_FACTOR, MOST_FACTOR = 0.1, 5.0
# A step that moves every variable by less than this share of its size finds that the state stands still.
STILL = 10 * ROUNDING
# A state also stands still if an implicit step moves it no more than this rounding of the fastest rate would.
RATE_ROUNDING = 1e-16
# In tests of standing still, a variable near 0 counts as so many absolute tolerances: by default, 0.1% of its scale.
LEAST_SIZE = 1e3
# Under a root the slope at exactly 0 is infinite. An implicit step that overshoots 0 keeps this share of the old value.
LEFT_ABOVE_ZERO = 1 / 16

# Where in a step the cubic is checked. It is the golden section, which no forcing can share as it would a fraction.
INSIDE = (3 - 5**0.5) / 2
# The share of a margin, or of its slope, by which the cubic may be off. It then still shows any crossing.
FAITHFUL = 0.1
# How far the parabola through the shares of a sliding switch may bow within a step. The shares lie between 0 and 1.
MOST_BOW = 4 * FAITHFUL
# The tolerances by which the path may bend between a step's end and a landing. The landing's error is far less.
MOST_BEND = 10
# The share of a step by which a landing may lie ahead of its end, where the cubic is extrapolated.
BEYOND = 0.1
# A step that has crossed a switch is tried again with a share between these, so that it changes, and does not vanish.
LEAST_RETRY, MOST_RETRY = 1e-3, 0.99
# A hop off a switch that is no higher or longer than so many times its rounding is the last that can be followed.
CLEARLY = 1e3
# Sliding may overshoot its end by this share of the root of the tolerance. The error is the square of the overshoot.
SLIDING_SLACK = 1 / 4

# The reference solver searches so many of its steps for a switch in one call, which costs as much as a call for one.
AHEAD = 16
# The share by which it overshoots the end of sliding. The error is its square, and so below the rounding.
OVERSHOOT = ROUNDING**0.5 / 10
# A population that decays to 0 may cross it by so many of LSODA's absolute tolerances, which is no switch.
NOISE_IN_TOLERANCES = 10
# The reference gives up after so many switches in a row, for each node, between which the state gets nowhere.
MOST_FUTILE = 100
# The reference gives up where switches accumulate, and judges that from twice so many spans between them.
CROWDING = 200
# Switches accumulate only if their pace has risen in each of so many parts of the spans, by more than the jitter.
RISING_PARTS = 8
# Switches accumulate only if so many more would come at their pace in the time that is left, which would take minutes.
CROWDED = 2e4
