"""The tuned numbers that place the starts of a map and cut them into tiles, each with its reason."""

from jaxnsfd.basins.constants import CHECKED_SHARE
from jaxnsfd.tolerances import ACCURATE_RTOL

# How many starts

# The default starts along a single variable, which are more than a picture has pixels.
STARTS_ON_A_LINE = 4096
# Over more variables than this, a default grid has too few points along each, and starts are sampled.
MOST_DEFAULT_AXES = 6
# A grid over so many variables has the lower limit on its starts, since samples serve better there.
MANY_AXES = 5
# The values in all the default samples of a large model, so that a map is about as much work whatever the size.
LARGE_SAMPLE_VALUES = 10**6
# The limits on the number of those samples. A share is then known to 5% at worst, and to 0.4% at best.
LARGE_SAMPLES = (100, 20_000)

# The pilot sample

# The multiples of the pilot's size that are drawn in turn, until enough of the starts are feasible.
PILOT_DRAWS = (1, 16, 64)
# The pilot of a large model has one in so many of the map's starts, so that it costs less than the map.
ONE_IN_PILOT = 8
# The limits on the size of that pilot. A smaller one misses small basins, and a larger one delays the map.
SMALLEST_LARGE_PILOT, LARGEST_LARGE_PILOT = 256, 1024
# One in so many starts of that pilot is followed all the way, which costs more than an early stop.
ONE_FOLLOWED_IN = 4
# However large the model, so many starts are in the pilot and are followed. Fewer would miss even large basins.
FEWEST_FOLLOWED = 32

# Tiles. These decide the chunks of a store, so a job that was begun with other values cannot be resumed.

# Beyond so many tiles they grow, since each is a file in the store and a line in the journal.
MOST_TILES = 4096
# The most starts to which a tile grows, and the most values in those starts, which take 32 MB.
MOST_IN_TILE, MOST_TILE_VALUES = 2**20, 2**22
# With each variable past the second, the smallest tile shrinks by this factor, since each start costs more.
TILE_SHRINKAGE = 4
# It shrinks to no fewer starts than this, or its checks would be much of its cost.
FEWEST_IN_TILE = 4096
# The values in a tile or in the pilot of a large model, which take 2 MB.
LARGE_TILE_VALUES = 2**18
# The starts in a large model's tile: those that it has if its values allow it, and those that it has in any case.
USUAL_IN_LARGE_TILE, FEWEST_IN_LARGE_TILE = 1024, 16
# The share of a large model's starts that run on past their early stop. Its maps have few starts, so it is higher.
LARGE_CHECKED_SHARE = 4 * CHECKED_SHARE
# A refined map is cut into so many tiles. They are few, since a boundary is not followed from one into the next.
REFINED_TILES = 4
# The most starts in a refined tile, whose labels are all in memory at once.
LARGEST_REFINED_TILE = 2**22

# Conserved totals

# Two totals are the same if they differ by less than this share of their terms, which allows for rounding.
SAME_TOTAL = 1e-9
# A prelude has kept a total if it has changed it by less than this share, which allows for the solver's error too.
KEPT_TOTAL = 1e-7
# The sweeps of hit-and-run sampling over all directions. With too few, the samples lean towards the centre.
SWEEPS = 24
# The samples that share a stream of random numbers. All of them are drawn whenever one is wanted.
SAMPLES_IN_BLOCK = 1024
# The linear program for a variable's bound is scaled anew up to so many times, while the bound falls below this share
# of the last one. Its solver's tolerances are absolute, so a bound far below the scale is not accurate.
MOST_RESCALINGS, RESCALED_BELOW = 4, 1e-3
# The costs in that program are cut off here, and weights below the second number are taken for its solver's rounding.
LARGEST_COST, SMALLEST_WEIGHT = 1e6, 1e-9
# The most iterations of Newton's method for the analytic centre. Each takes a limited step, so it may need many.
CENTRE_ITERATIONS = 200
# That limit, as a share of the distance to the nearest face. At 1 or more, a step could leave the box.
CENTRE_STEP = 0.7

# The prelude

# The prelude's errors move the starts, so they are kept far below those of the map's own solver.
PRELUDE_RTOL = 1e-3 * ACCURATE_RTOL
# The explicit steps, at the limit of their stability, from which the stiff scheme costs less.
STIFF_STEPS = 2000
# A smooth ramp that lasts for more of the fastest time scales could use up the steps that a start is allowed.
LONGEST_RAMP = 1e7
# The steps within which a start that is lost in the prelude must show that it diverges.
DIVERGING_STEPS = 20_000

# Ranges for a model that has no box

# A range is so many times what it must hold, so that the map shows the surroundings of each attractor.
ROOM = 2.0
# The steps of the run from the model's own start, which take about a second. A run that settles needs fewer to reach
# the time, which is longer than any model's slowest.
RUN_STEPS, RUN_TIME = 3000, 1e15
# The tolerance of that run. It is tighter than a map's, since its errors must not pass for a change of sign.
RUN_RTOL = ACCURATE_RTOL / 10
# The share of a variable's peak that the run cannot tell from 0.
NOISE = 1e-9
# A variable grows without bound if its early peak is below this share of its last size. Less growth may be transient.
EARLY_PEAK_SHARE = 1e-3
# The early part of a run that reaches its time is this share of that time, and of any other run one of its parts.
EARLY_SHARE, RUN_PARTS = 1e-6, 4
# In a run whose steps ran out, the start must also be below this share of that size, as growth may yet level off.
START_SHARE = 1e-6
# A count of what has flowed out rises in each later part of the run by at least this share of its greatest rise.
STEADY_RISE = 0.7
# The states of that run at which the equations are probed. More of them seldom show another pole.
PROBES = 32
# The further probes along a range that crowd towards what it must hold, where even spacing would step over a pole.
CROWDED_PROBES = 64
# A factor such as 1 − x that vanishes within this share of the room to spare does so at an equilibrium.
AT_THE_EDGE = 0.01
