"""The tuned numbers of pseudo-arclength continuation, each with its reason.

Lengths along a branch are in units in which a parameter's range and a variable's scale are 1.
"""

from typing import NamedTuple

from jaxnsfd.tolerances import ROUNDING, SAME_ROOT


class Lengths(NamedTuple):
    """The lengths with which one kind of branch is followed."""

    longest: float  # of a step; a branch then has enough points to look smooth
    turn: float  # the angle by which the tangent may turn in a step, which keeps the step on its own branch
    resolved: float  # steps shrink down to this while a test function bends towards 0, so that no two zeros cancel
    shortest: float  # a branch that needs a shorter step ends there
    bracket: float  # a zero is interpolated between points so far to its sides, with an error of the square of this
    offset: float  # how far from a bifurcation the first point of a new branch lies
    converged: float  # a Newton step this short is the last


OF_POINTS = Lengths(0.025, 0.2, 2e-4, 1e-9, 2e-6, 3e-4, SAME_ROOT / 10)
# A cycle costs a hundred times as much, and its discretisation leaves an error of about 1e-7.
OF_CYCLES = Lengths(0.06, 0.35, 2e-3, 1e-6, 1e-4, 2e-3, 1e-7)
# The test functions of a curve of bifurcations come from differences, and so are rougher than an eigenvalue.
OF_CURVES = OF_POINTS._replace(bracket=2e-5, converged=10 * SAME_ROOT)

# The corrector.

# From a predictor on the tangent, Newton's method needs three or four iterations. More mean that the step is too long.
ITERATIONS = 8
# Beside a branch point, rounding stops the convergence at up to so many times the usual length.
STALLED = 100
# A corrector may move a point by this share of the step. A point farther off may lie on another branch.
CORRECTION = 0.5
# A test function may miss its straight extrapolation by this share of its size. Then it has not touched 0 in between.
BEND = 0.5
# The multiples of the usual offset at which the first point of a new branch is sought, in this order.
OFFSETS = (1, 0.1, 10, 0.01)
# How far the sum of μ/(1 + |μ|) over the multipliers may move from a bifurcation to that first point. By the next
# bifurcation, it has moved by 1.
SAME_SPECTRUM = 0.2
# The evaluations in which a zero of a test function is bracketed. Bisection alone would need half as many.
LOCATING = 30
# A growth counts as 0 below this share of the largest eigenvalue. That of a centre must not seem to change its sign.
NEUTRAL = 10 * ROUNDING
# The same for a cycle, whose multipliers have the error of its discretisation.
NEUTRAL_MULTIPLIER = 1e-6
# A parameter stands still if it changes by less than this share of its range along a length of 1.
STANDING = 1e-6

# The state space.

# Near 0, a variable is measured against so many times its own size, so that a decade takes about ten steps.
DECADE = 10
# Sizes below this quantile of a variable's values at the equilibria are not told apart any further.
SMALL_QUANTILE = 0.1
# A branch that is so many scales from the box runs to infinity.
FAR = 1e3
# The step of differences of the Jacobian. With extrapolation, the second and third derivatives have eight digits.
CURVATURE_STEP = 1e-3
# The step of plain central differences of the Jacobian, at which truncation and rounding both leave about 1e-10.
SLOPE_STEP = 1e-5
# A normal form's coefficient has a sign only if it is so many times its change with the step of those differences.
CLEAR_SIGN = 10

# Seeds.

# A damped step covers half the box, so that these are enough to come from anywhere and then to converge.
SEED_ITERATIONS = 24
# How far an orbit that a solver has found may lie from the cycle that it stands for.
SEED_REACH = 0.3
# A cycle from an orbit is solved for so many times, each on a mesh that is adapted to the last solution.
MESH_ROUNDS = 3

# Collocation.

# The degree of the polynomial in each interval, as in AUTO. The error at the mesh points is of twice this order.
DEGREE = 4
# The share of the mesh's density function in one interval. A sine then gets 16, and an error of 2e-7 between them.
DENSITY = 0.35
FEWEST_INTERVALS, MOST_INTERVALS = 16, 1024
# A mesh is made anew once an interval has so many times its share. At twice that, the step is not trusted.
UNEVEN = 1.4
# A part of the density is spread evenly, so that no interval of a slow stretch grows without limit.
EVEN_PART = 0.15
# The weight of the period's logarithm in the length of a step, which then changes it by at most a quarter.
PERIOD_WEIGHT = 0.25
# An interval in which a rate times the time is above this is stiff, and its step of the variational equation is wrong.
STIFF = 3
# The most by which one step may shrink a cycle, so that it never passes through the point from which the cycle is born.
SHRINKING = 0.6
# A cycle nears a homoclinic orbit if its period grows by the factor while the parameter stays within the share of its
# range. The second share serves where the branch cannot be followed any further.
PERIOD_GROWTH, SETTLED, NEARLY_SETTLED = 1.2, 1e-5, 1e-3
# It must also spend the first share of its period within the second share of its extent from its slowest point.
LINGERING, BESIDE = 0.2, 0.02
# A period that has grown so many times along a branch grows without bound.
LONGEST_PERIOD = 1e4
