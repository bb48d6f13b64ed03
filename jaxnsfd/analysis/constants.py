"""The tuned numbers of what is learnt from a map. Distances are shares of each variable's scale."""

import math

from jaxnsfd.stability.constants import DOUBLE_ROOT_ERROR
from jaxnsfd.tolerances import ACCURATE_RTOL, ROUNDING

# Basins that get a search of their own for shocks or edge states. The Wada test must meet all its basins on each
# segment, and takes half as many.
MOST_BASINS, MOST_WADA_BASINS = 64, 32
# Rounds of any search that at least halves its uncertainty in each. So many take the scale down to rounding.
MOST_ROUNDS = math.ceil(-math.log2(ROUNDING))

# Measures

# The chance that a confidence interval misses the true share, by convention.
SIGNIFICANCE = 0.05
# Cells along the side of a box for the basin entropy, as in Daza et al. (2016).
BOX = 5
# Cells between the two starts of a pair, for the uncertainty exponent. Wider pairs would see the basins' overall shape.
SEPARATIONS = (1, 2, 4, 8)
# Cells along the side of a block of labels that is read at once, which then takes about 16 MB.
BLOCK = 800 * BOX
# A grid must be so many times as wide as the widest pair, or too few pairs fit into it for an exponent.
FEWEST_SEPARATIONS = 4

# The smallest shock

# Shocks that are tried in the first round, which must find every way out, and in each later one.
FIRST_SHOCKS, LATER_SHOCKS = 384, 112
# So many times as many are tried on chaos or a torus, whose most exposed part may be small.
CLOUD_EFFORT = 3
# The smallest shocks so far, around which the next are tried: about a tenth of a round.
ELITE = 12
# Ways out of a basin that are followed at once, so that the search does not stop at one that is only locally best.
NICHES = 4
# The angle in radians by which the last shocks differ. At a flat boundary it costs 0.2% of the length. On chaos and
# tori it is wider, since their points are too far apart for more.
FINEST_ANGLE, CLOUD_ANGLE = 0.06, 0.35
# A round is the last if it gains a smaller share of the length than this times the square of that angle. An error of
# θ in the direction costs θ²/2.
SETTLED = 0.6
# A direction with less than this share of the scatter of neighbouring points leads off the attractor.
FLAT = 0.003
# Points of an attractor that are so few that each is tried often enough by chance, and that show its local directions.
FEW_POINTS = 16
# Of the first shocks, one in so many changes a single variable, is aimed at an equilibrium or attractor, or at most
# lands right on another attractor. Random directions alone would miss a thin basin.
AXIAL_EVERY, AIMED_EVERY, RIVAL_EVERY = 4, 8, 16
# First shocks are shortened by a factor from these decades, but never lengthened, so that every size is tried. Aimed
# ones go these shares of the way, as the boundary may lie before their aim or just behind it.
FIRST_DECADES, AIMED_SHARES = (-3, 2), (0.3, 1.3)
# Around a niche, one shock in so many lies along the mean direction, to find the length there. One in so many keeps its
# parent's direction, in case the mean is poor. Each scatters by at least this share of the angle.
STRAIGHT_EVERY, INHERITED_EVERY, LEAST_SCATTER = 8, 4, 0.7
# The band of lengths, and the range that is tried along the mean direction, are each widened by the square of the angle
# over these numbers. So neither closes once the elite are all alike.
BAND_PARTS, STRAIGHT_PARTS = 100, 4
# New lengths reach this share of the elite's band above the best, since longer ones gain nothing. They reach so many
# times the last gain below it, by a random share to this power, as few of the much shorter ones escape.
LONGEST_TRY, SHORTENING, SHORT_RARITY = 0.7, 1.5, 5
# On a wide attractor, the shocks up to this share of a niche's are given at other points. Those lie between these parts
# of its extent away, so that both fine and coarse moves along it are tried.
SHIFTED, SHIFT_PARTS = 0.75, (300, 8)
# The best way out gets at least one in so many of a round's shocks, and each other at least that part of LATER_SHOCKS.
# One in so many more goes in any direction, to find ways that were missed; a wide attractor has more of those.
LEAST_PART, ANYWHERE, ANYWHERE_IF_WIDE = 3, 8, 4
# A way out is given up if the logarithm of its length lags behind the best by this share of the angle. Shocks take the
# same way only if they are given within one of so many parts of the attractor's extent.
NICHE_LAG, NICHE_PARTS = 0.7, 4
# Each round narrows the angle by this factor if one direction is free, and more slowly, by this power of their number,
# if more are. The angle stays above so many times the root of the last gain, which shows the direction is still open.
NARROWING, NARROWING_POWER, GAIN_ANGLE = 0.25, 0.6, 1.5
# The points of an attractor at which shocks are given, which bounds the size of their tree.
MOST_BASES = 2**16
# A shock is run for so many times the steps of the pilot's slowest start, and for so many bursts more. One beside a
# boundary is slow, but one on the boundary would never end.
BUDGET_FACTOR, SPARE_BURSTS = 4, 64

# Boundaries

# Starts that stand for all the basins, in equal parts, and the tiles of a huge map from which they are read.
SAMPLED_STARTS, MOST_TILES = 8192, 256
# The fewest starts that stand for one basin, however many basins there are.
FEWEST_SAMPLED = 16
# The fewest parts into which a segment is cut at once. More would save calls, but run more starts.
FEWEST_PARTS = 4
# So many starts cost no more than one, so a few brackets are cut into more parts.
CHEAP_STARTS = 64
# A bracket is cut into so many times the parts that it needs, since the cuts are uneven. One that keeps this share of
# its width has stalled at undecided states or a jump.
SPARE_PARTS, STALLED = 1.2, 0.95
# Cuts are shifted by up to this share of a part. Even cuts would land exactly on the boundary of a symmetric model.
CUT_JITTER = 0.1
# Bisection shortens a segment to this share. The solver's error could decide the side of a state that is much nearer.
BISECTED = 10 * ACCURATE_RTOL

# The Wada test

# Points of the boundary that are needed to speak for all of it, and that are tried. If a tenth of the boundary lacked
# a basin, the first number would miss that once in 150 times.
FEWEST_SEGMENTS = 48
SEGMENTS = 4 * FEWEST_SEGMENTS
# The parts into which a piece is cut, and the pieces of a segment that are cut: at first, and then to make sure.
EFFORTS = ((8, 2), (32, 8))
# A piece is cut no further once rounding blurs its ends, or if it has kept this share of its width in a round.
FINEST_PIECE, STALLED_PIECE = ROUNDING / 10, 0.9

# Edge tracking

# Tracks in all, which together fill a few blocks of starts.
TRACKS = 96
# The fewest tracks between two basins, one for each side, and the most. Further ones mostly go the same way.
TRACKS_PER_PAIR = (2, 16)
# The two states of a track stay so many times their gap from any attractor, as a boundary may pass close to one.
ROOM = 30
# States that are looked at along an orbit for the time at which two part, or along a line for a lost boundary.
LOOKS = 16
# A lost boundary is sought up to so many gaps away, which is still well short of the nearest attractor.
FAR_SEARCH = ROOM / 4
# States that part within fewer looks are watched again over a shorter time. They are watched at most so many times.
FEWEST_LOOKS, MOST_WATCHES = 4, 8
# Two states are first watched for so many ticks, and later for so many times their last span. If they have not parted
# by then, the time is lengthened by the last factor. Too long a time makes the looks too coarse.
FIRST_SPAN, SPAN_MARGIN, SPAN_GROWTH = 64, 1.4, 3
# Crossings of a boundary that lie closer together than this share of the gap at parting may be the solver's.
LAYERS = 0.01
# Bisections after which a track is given up. Its two states have then parted by over 500 e-folds in all.
MOST_LEGS = 48
# Bisections that are taken for the way to the edge state, and the fewest after them that can show chaos.
APPROACH, WATCHED = 2, 8
# A cycle can be fitted to any path that returns. So a track must stay on one for so many bisections beyond a period:
# if its two sides lead to the track's basins, and if they do not.
LIKELY, UNLIKELY = 2, 6
# The least and the largest push to either side of a saddle, as shares of the gap at parting. They lie above the
# solver's error, and within the range in which the saddle is linear.
PUSH_RANGE = (0.01, 0.3)
# Searches for a cycle after each bisection. Each costs a run of Newton's method with multiple shooting.
SHOTS = 4
# A path recurs if its end typically comes within this share of its extent of its beginning.
RECURS = 0.1
# A track far outside the box runs off to infinity if each of two legs takes it so many times as far.
RUNAWAY = 1.2
# Each distance from a path costs a pass over it. So two cycles are compared at one state in so many, a stay is judged
# from so many states, and trailing from the last few of so many states of a leg.
COMPARED_EVERY, STAY_STATES, TRAIL_STATES, LAST_STATES = 32, 32, 8, 4
# A track is beside a saddle or a path within so many of its gaps, and repeats itself within so many, as each bisection
# moves it by up to one. A saddle's own uncertainty counts so many times, being only an estimate.
BESIDE, REPEATING, BLUR_MARGIN = 3, 10, 10
# The states of a path among which the nearest is sought, and the last share of its legs, which is past the approach.
CLOUD_STATES, SETTLED_LEGS = 4096, 0.75
# Two chaotic saddles are the same within so many times that share, since each track fills only a part of one.
SAME_CLOUD = 3
# Pairs of basins that get a hint of their own, before the rest are only counted.
MOST_DOUBTS = 4
# States in the outline of an edge state, which are enough for a picture of a chaotic saddle.
OUTLINE = 4000

# Where states are at given times

# The steps in one leg of an orbit, at the tolerance of the map. A leg that needs more is out of reach.
MOST_STEPS = 2**12
# The steps of a leg at the tolerance of Newton's method, which takes about ten times as many.
TIGHT_STEPS = 16 * MOST_STEPS
# The angle by which the fastest motion turns between the recorded states of a fixed step. The error of a polynomial
# through STENCIL of them is about the angle to that power, which is the map's tolerance.
TURN = 0.1
# A difference quotient whose move grows too large to be linear is taken up to so many times, each from a move so many
# times smaller. After that the move is near the solver's error.
QUOTIENT_TRIES, QUOTIENT_CUT = 3, 100

# Saddle cycles by multiple shooting

# A path that comes back to within this share of its extent is near enough to a cycle for Newton's method.
RETURNED = 0.03
# The longest period that is tried, in ticks, and the most times that a closed orbit is taken to repeat a shorter one.
LONGEST_TRIED = 64
# A flow's cycle gets a node for each growth by so many e-folds, over which a difference quotient stays accurate.
FOLDS_PER_NODE = 1.5
# The fewest and the most nodes of a flow's cycle. The Floquet multipliers settle within the most, too.
NODES = (4, 128)
# Multiple shooting solves one dense system, which takes a fraction of a second up to this size.
MOST_UNKNOWNS = 1500
# The states along a flow's cycle, which are enough for a smooth picture.
CYCLE_STATES = 512
# A Floquet exponent below so many e-folds in a period cannot be told from 0 with difference quotients.
NEUTRAL_EXPONENT = math.sqrt(ACCURATE_RTOL)
# A path must go so many times the width of its bracket before a return counts, or noise would pass for a cycle.
CLEAR_EXTENT = 8
# A path is compared with itself at so many states, each of which costs a run. This quantile of the distances counts, so
# that the jumps of events decide nothing.
MISMATCH_STATES, UPPER_QUARTILE = 16, 0.75
# The guess for a cycle is rough, so one Newton step may be so many times as long as the last.
SHOOTING_GROWTH = 4
# Tangent vectors go round a cycle at least so many times. The first half aligns them, and the second measures growth.
FEWEST_TURNS = 6
# States of saddles are the same within the largest error that Newton's method accepts.
SAME_SADDLE = DOUBLE_ROOT_ERROR

# Transient growth

# The search for the highest peak of an amplification envelope ends when no interval can hide one that is higher by this
# share. That is a tenth of the accuracy that is promised.
ENVELOPE_ERROR = ACCURATE_RTOL / 10
# The interval around a peak is at most this share of its time. Interpolating the slope then errs by about its square.
PEAK_WIDTH = 2.0**-11
# Each mode strays from its chord by under a third of the gap between chord and tangent. The rest is a margin for modes
# that cancel at the ends of an interval.
REMAINDER_SHARE = 0.5
# An interval is halved so many times at once. Fewer would cost more calls to NumPy, and more would cost more norms.
SPLIT_HALVINGS = 3
# The finest step is the time scale 1/‖J‖ halved so many times, which resolves the early peak of a barely reactive flow.
FINEST_HALVINGS = 21
# The finest step is doubled at most so many times. A decay that is slower still is lost in the Jacobian's rounding.
MOST_DOUBLINGS = 96
# The entries of the matrices of all the intervals that are split at once, whose parts then take about 20 MB.
ENVELOPE_VALUES = 2**16
# The most variables of a large model whose transient growth is found. It costs some milliseconds for each equilibrium.
MOST_AMPLIFIED = 32

# Settling times

# The distance that is timed if only a time is given. A hundredth of each range is about what a picture resolves.
SETTLE_WITHIN = 0.01
# With no capture region to ask, a start has reached its equilibrium within this share of the distance. That takes one
# return time more than its stay, and is still twenty times the solver's error.
ARRIVED = 0.02
# The points of a given closed orbit from which it is run, to see how closely its polyline follows it.
ORBIT_TRIALS = 8
# The entries of the states that are watched together, so that their slow starts share calls. They take about 100 MB.
WATCHED_VALUES = 2**19
# Between two steps that both end within this share of the distance, a start is taken not to leave it.
WELL_INSIDE = 0.8
# The return times for which a start must keep well inside, after a whole period. A deviation shrinks by e³ in them.
STAY = 3
# The steps, and the periods of a forcing, for which a start must keep well inside where no return time is known.
LONG_STAY, LONG_STAY_PERIODS = 256, 16
# Late starts are run to their ends to see whether they still come. That is costly, so each wait is so many times the
# last.
RECHECK_GROWTH = 4
# A doubtful interval is run again in steps that are so many times shorter, and that is done up to so many times.
FINER, ZOOMS = 12, 4
# Between two distances within this ratio, a straight line finds the time of entry to about 1% of a step.
STRAIGHT = 1.15
# The least distance that can be timed is so many times that by which orbits on an attractor seem to miss it. A cloud of
# points is already known to have gaps, and needs less margin than a curve or a point.
BLUR, CLOUD_BLUR = 5, 1.5
# A hint suggests so many times the least distance, so that it is still enough when rounded to two digits.
HINT_MARGIN = 1.1

# Undecided starts

# The undecided starts that are run again for a hint. They fill one block, and show any cause that a tenth of them have.
RUN_FOR_HINTS = 32
# The states, orbits or variables that are looked at more closely, as each costs a long orbit or a line of output.
DIAGNOSED = 4
# The parts into which such a run is cut. No oscillation passes for a drift at so many looks.
DRIFT_LEGS = 32
