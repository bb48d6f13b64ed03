"""The tuned numbers of a fit, each with its reason."""

import math

from jaxnsfd.tolerances import ACCURATE_RTOL, ROUNDING

# The solver

# The fewest fixed steps over the whole of the data, so that even a slow model is resolved at first.
LEAST_STEPS = 200
# The first fixed steps for each radian of the fastest motion, and for each period of a forcing. RK4 is then stable,
# and close enough for the search.
STEPS_A_RADIAN, STEPS_A_PERIOD = 3, 16
# A model that needs more explicit steps than this is stiff, and implicit steps cost less.
STIFF_STEPS = 4000
# The most steps with which the search begins, even if the user has named an explicit scheme.
MOST_STEPS = 20_000
# Beyond so many steps, a model that blows up is not blamed on the step.
MOST_TO_START = 50_000
# The first tolerance of adaptive steps. It is tightened once the minimum has been found.
FIRST_RTOL = 10 * ACCURATE_RTOL
# The adaptive attempts between two rows, after which a bad guess is given up.
ATTEMPTS_A_ROW = 1000
# The factor by which the tolerance tightens in place of a halving, which about halves steps of the third order.
TIGHTENING = 10
# The states from the data at which the fastest rate is taken. A spike between them only costs a halving later.
RATE_PROBES = 32
# Times within this share of a step are a whole number of steps apart, which allows for the digits of a table.
WHOLE_STEP = 1e-6
# The halvings of the step that are tried. They shrink the error of a first-order scheme a hundredfold.
MOST_HALVINGS = 7
# The share by which a halving of the step may move an estimate, which leaves its three digits as they are.
STEADY = 1e-3
# A value beyond this has blown up. Its fourth power, as in the square of a Jacobian's products, is still finite.
BLOWN_UP = 1e50

# The search

# First guesses reach this many decades to either side of the model's values.
SPREAD = 1.5
# An unknown stays within so many e-folds of its first guess, which is more than double precision can tell apart.
FARTHEST = 40.0
# Noise may take counts below 0 by this share of their peak. Lower values belong to a variable of either sign.
DIP = 0.5
# The updates of Adam and its first learning rate, which together carry a guess across the whole spread a few times.
EXPLORING, LEARNING_RATE = 150, 0.12
# The share of that rate at the end, and the decay of Adam's mean square, which is short because the run is.
LAST_RATE, MEMORY = 0.1, 0.95
# The share of the data that every other guess meets at first.
FIRST_SHARE = 0.2
# The gradient of the loss's logarithm is clipped to this, so that one cliff does not fill Adam's memory.
STEEPEST = 10
# Marquardt's first damping, and that at which no step is left to take.
FIRST_DAMPING, MOST_DAMPING = 1e-3, 1e8
# An unknown is damped by at least this share of the most curved one's damping, so that the system can be solved.
LEAST_DIAGONAL = 1e-9
# The factors on the damping after a better step and after a worse one. Their product is not 1, so it cannot cycle.
DAMPING_FACTORS = (0.2, 6)
# The iterations of one descent. One that converges takes a few dozen.
MOST_ITERATIONS = 200
# The iterations for which the best descent must have ended, before those still far above it are given up.
PATIENCE = 25
# The longest move of a coordinate in one iteration. The linearised model says little about a factor beyond e².
LONGEST_MOVE = 2
# A descent has ended once an iteration lowers the loss by less than this share, which is close to its rounding.
LEAST_GAIN = 10 * ROUNDING
# A start of exactly 0 is first moved to this share of its size, since a squared coordinate has no gradient at 0.
OFF_ZERO = 1e-6
# When the step is halved, a guess whose loss is over so many times the best is dropped, as it will not catch up.
FAR_BEHIND = 2

# What the data determine

# Losses closer than this share of one residual's variance give no reason to prefer either.
TIE = 0.1
# Two minima are rivals only if they differ by more than this share, which is well above what the step may leave.
DISTINCT = 10 * STEADY
# A direction whose singular value is below this share of the largest is lost in the solver's error.
FLAT = ACCURATE_RTOL
# An unknown with more than this part in such a direction is not determined.
INVOLVED = math.sqrt(FLAT)
# An unknown is not determined either if its doubling changes the model by less than this share of the data.
SILENT = FLAT / 100
# A correlation beyond this is printed. Fixing one of the two parameters would more than halve the other's error.
STRONG_CORRELATION = 0.9

# Sizes

# The default first guesses. They run as one batch, and with few of them the lowest minimum is easily missed.
DEFAULT_GUESSES = 64
# The most first guesses, and the most entries of their Jacobians together, which take 320 MB.
MOST_GUESSES, MOST_ENTRIES = 4096, 4 * 10**7
# The points of a fitted curve, which is then smooth in a picture.
CURVE_POINTS = 400
# The rows of notes that may stand above a table's header.
MOST_ABOVE = 200
# A column that puts more than this share of the rows into overlapping series seems to name experiments.
IN_SERIES = 0.8
