"""The tuned numbers with which attractors are recognised and given capture regions.

Distances are shares of each variable's scale, unless they are said to be shares of an attractor's own size.
"""

import math

from jaxnsfd.tolerances import ACCURATE_RTOL, ROUNDING, SAME_ROOT, SAME_STATE

# Samples and memory

# States that suffice for a mean or a median, whose standard error is then an eighth of their spread.
FEW = 64
# States that stand for a whole set. Along a curve they lie a thousandth of its length apart.
MANY = 1024
# Values in the largest array of recorded states, which then takes 32 MB.
MOST_VALUES = 2**22
# Values in the outline of a large model's attractor, which is kept for each of up to thousands of them.
OUTLINE_VALUES = 2**15
# States in that outline at most, which are enough for a picture.
MOST_OUTLINED = 256
# States along one limit cycle, which bounds the time to build and search a tree of them.
MOST_POINTS = 400_000
# The share of a sample that speaks for all of it, so that a few outliers decide nothing.
MOSTLY = 0.9
# The fewest steps of an orbit from which its motion is judged. A shorter one may not have gone round often enough.
SHORTEST_ORBIT = 256

# Closeness

# A state this near to an equilibrium or a periodic point is close enough for the linearisation to hold.
NEAR = 10 * SAME_STATE
# Iterates of a step map that have converged to a periodic point repeat to this, which leaves room for rounding.
SAME_ITERATE = 100 * ROUNDING
# A population that falls below this share of its range, and lower in each round, is nearing a heteroclinic cycle.
DEEP_TROUGH = 1e-8
# A difference below this share of an attractor's own size, or of its period, does not make it another attractor.
SLIGHT = 0.02
# Sampling along an orbit can change a size or a mean by up to this share, so only a larger difference is real.
NOTICEABLE = 0.05
# Points are put in order by so many digits of their coordinates, so that rounding does not decide which comes first.
ORDER_DIGITS = 9

# Periods

# Returns to a Poincaré section that are needed for a period. Fewer cannot show that the returns are regular.
FEWEST_RETURNS = 3
# Steps through which an orbit is interpolated. The polynomial is then of the same order as the accurate solver.
STENCIL = 6
# Iterations of the chord method for the time of a return. Within one step the orbit is so straight that few are needed.
SECTION_ITERATIONS = 8
# The longest period of a map, or in periods of a forcing, that is sought before a long orbit is recorded.
LONGEST_PERIOD = 128
# The doublings of a rough period that are tried. The next one in a cascade splits an orbit by too little to resolve.
DOUBLINGS = 3
# An orbit that drifts is searched for returns in this last part, to within this share of its extent. A slow variable's
# extent is its drift, so that is wide enough for a few periods.
DRIFTING_PART, DRIFTING_RETURN = 4, 0.5
# No scheme follows a limit cycle in so few steps, so an orbit of a flow that takes no more is the scheme's zigzag.
ZIGZAG = 4

# Lyapunov exponents

# Growth over a whole orbit, in e-folds, that tells an exponent from zero. Shear alone gives the logarithm of the time,
# which stays below this in any orbit that we can afford.
NEUTRAL_GROWTH = 12.0
# An orbit that can still be made longer is judged only once each exponent is neutral or has grown beyond this.
CLEAR_GROWTH = 2 * NEUTRAL_GROWTH
# An orbit is cut into so many blocks. The first lets the tangent vectors align, and their scatter gives the errors.
BLOCKS = 8
# The most that shear adds to the growth after the first block, in e-folds, if a gap grows with the square of the time.
SHEAR_GROWTH = 2 * math.log(BLOCKS)
# Where the sign of an exponent is in doubt, further orbits are run: of the same length, and then so many times as long.
LONGER_ORBITS = (1, 4)
# Exponents of a large model that are measured: enough for a torus with three frequencies and one direction that decays.
LEADING = 4
# Steps over which exponents are measured. The largest exponent of the Lorenz system then has an error of about 2%.
EXPONENT_STEPS = 8192
# Steps after which a large model's tangent vectors are made orthonormal again. Each time costs as much as a few steps.
SEGMENT_STEPS = 32
# A small model's orbit is cut into at most so many segments, each of which costs a Jacobian.
MOST_SEGMENTS = 2048
# The mean growth within a segment, in e-folds, up to which its Jacobian still shows the directions that shrink.
SEGMENT_GROWTH = 4
# The distance of the neighbouring orbits that stand for tangent vectors: above the solver's error, and still linear.
TANGENT_GAP = 10 * ACCURATE_RTOL
# A direction that shrinks to less than this share within a few steps decays faster than the steps can follow.
FLATTENED = 0.2
# E-folds of decay in a mean step, up to which the decay under the scheme is that of the model.
FASTEST_DECAY = 0.25
# The Jacobians along an orbit are taken in so many parts, as all at once would fill the memory.
TRACE_PARTS = 16
# Orbits that part too fast for their gaps to stay linear are run again in segments so many times shorter.
SEGMENT_CUT = 8

# Capture regions of lattice cells

# Starts that test a region. If 1% of the region leads elsewhere, they miss that once in 170 times.
TRIALS = 512
# Cells along the extent of an attractor: of the widest region; of the strict one around a torus or chaos, whose sample
# must fill them; and of those around a limit cycle, where finer ones are tried if its basin is thin.
WIDEST_CELLS, CLOUD_CELLS, CYCLE_CELLS = 8, 128, (512, 2048, 8192)
# Looks in a row for which a start must be in the wide cells of a limit cycle, or in those of a torus or chaos, which
# other orbits pass through more often.
CYCLE_DWELL, CLOUD_DWELL = 3, 8
# The fewest looks in the strict cells of a limit cycle. They are many more, since nothing checks those cells.
STRICT_DWELL = 8 * CYCLE_DWELL
# Periods for which a start must stay in them, so that it is seen to go all the way round.
STRICT_PERIODS = 1.5
# The share of fresh states on an attractor that its cells must hold, or else the sample has not filled them.
COVERED = 0.97
# Random points that mark the cells beside an attractor: for each of its own cells, and in addition for a small one.
JITTER_PER_CELL, LEAST_JITTER = 32, 5000
# Points of a limit cycle in the length of one cell, so that few of the cells that it crosses are missed.
POINTS_PER_CELL = 8
# The outline of a forced cloud gets so many states from within the period for each one at its start.
FORCED_OUTLINE = 4
# One in so many samples of a cloud stays where an adaptive step ended. The others are delayed by a random time.
UNDELAYED = 4
# The states of each orbit that samples a torus or chaos, and the orbits that are held back to test its cells.
CLOUD_SAMPLES, TEST_ORBITS = 2048, 4
# A start must stay in the strict cells of a torus or chaos while it travels so many times their extent. One that only
# passes through leaves sooner.
CLOUD_PATH = 16
# The cells that are kept in reserve, for when the wide ones take a wrong start, ask for so many times the wait.
RESERVE_DWELL = 4
# Trials first run for so many times the wait in the cells, and then for one in so many parts of a window longer. Most
# trials are decided by then, and only the others take the full budget.
TRIAL_DWELLS, WINDOW_PART = 8, 4

# Capture regions of a weakly attracting limit cycle

# A direction whose Floquet multiplier is larger than this is slow. The others are gone after `COLLAPSE` periods.
SLOW_MULTIPLIER, COLLAPSE = 0.5, 4
# The periods in which an orbit must return to the section. Those beside the cycle may have longer periods than it has.
RETURN_WINDOW = 1.5
# The e-folds of drift between the two returns that are compared, which is plain beside the solver's error.
DRIFT = 0.05
# The cells along its orbits are halved fewer times than this, from the widest.
FINEST_FAMILY = 5

# Return times

# Two estimates of a rate that differ by more than this share show that neither is known.
RATE_ERROR = 0.01
# Floquet multipliers above the first are always resolved by differences of adaptive runs, and below the second never.
CLEAR_MULTIPLIER, FAINTEST_MULTIPLIER = ACCURATE_RTOL**0.5, ACCURATE_RTOL * RATE_ERROR
# A forced orbit is sampled so many times as often as it has steps, for the Jacobian to be constant between samples.
FINER_SAMPLING = 16
# A spectrum costs the cube of the number of variables. Up to so many, it takes milliseconds.
MOST_DENSE = 128

# Equilibria and periodic points

# The unit of time beside an equilibrium under implicit steps, as a share of its slowest decay time.
STIFF_TIME_UNIT = 0.05
# A false orbit of a scheme that takes more steps than this is treated as a closed curve.
LONGEST_FALSE_PERIOD = 16
# Newton's method closes an orbit to this, in so many iterations. The noise of adaptive steps would keep more going.
CLOSED, NEWTON_ITERATIONS = 10 * SAME_ROOT, 12
# Lyapunov ellipsoids around the points of one orbit. Each costs every start a look-up.
MOST_ELLIPSOIDS = 16
# Implicit steps beside an equilibrium last at most so many units of time. Longer ones would damp a gap that grows.
LONGEST_IMPLICIT = 8
# Newton's method may move a periodic point this far from its guess. One that moves farther is of another orbit.
LONGEST_REFINEMENT = 100 * NEAR

# Heteroclinic cycles

# A state this near to a saddle is passing it. The linearisation holds there to a few percent.
BESIDE_SADDLE = 0.02
# An unstable manifold is begun this far along its tangent, which is then wrong by no more than rounding.
BRANCH_OFFSET = ROUNDING**0.5
# States at which a plane is tested for invariance. The rates of formulas vanish at none of them by chance.
FACE_PROBES = 8
# Parts into which a step along a connection is cut. A chord then misses it by less than the finest cell.
SUBDIVISIONS = 16
# A trial beside a loop is recorded for so many times as long as its connections were, so that it goes round often.
TRIAL_TURNS = 4
# Looks in the strict cells of a loop that capture a start. They must be few, as it soon underflows.
LOOP_DWELL = 2

# Capture regions of large models

# Pushes after which a state must come back to an equilibrium, and to a motion, whose features are noisier. In many
# variables every random push has a part along each way out, so few are needed.
PUSHES, MOTION_PUSHES = 3, 4
# The radii of an equilibrium's strict ball. The first from which all pushes come back is taken.
STRICT_RADII = (NEAR, NEAR / 100)
# The radius of the widest ball. A start that is so near has little of its way left, so a wider one saves nothing.
WIDEST_BALL = 0.1
# A wide ball is first tried at this many times the strict radius, from where four doublings reach the widest.
FIRST_GROWTH = WIDEST_BALL / NEAR / 2**4
# Random corners of a ball from which it is tried, beside those in which all the nodes move together.
CORNERS = 8
# Windows of time in a row whose features are compared, and how many must fit for a wide and for a strict capture.
WINDOWS, FEATURE_DWELLS = 8, (2, 4)
# The share of a push that may be left in the features afterwards. All of it is left where orbits attract nothing.
LEFT_OF_PUSH = 0.1
# Features may stray this many times as far as any window has, but by no more than this share of the motion's size.
FEATURE_SLACK, NOISIEST = 1.5, 0.5
# Times that the wait in a region may be doubled after it has taken a wrong start, before the cost is out of bounds.
MOST_DOUBLINGS = 6
# A ball is tried at a tolerance so many times below its radius, so that the solver's error decides no trial.
RADIUS_IN_TOLERANCES = 100
# Times in a forcing period at which the rates are probed, since the forcing may vanish at any one.
PROBED_TIMES = 4
# States whose median pace sets the length of a window of adaptive steps.
TIMED_STATES = 8
# The fewest steps or forcing periods in a window, and the steps from which noisy features are put down to chaos. In a
# shorter window the noise may be that of a slow oscillation, which a longer one averages out.
SHORTEST_WINDOW, NOISY_WINDOW = 8, 1024
# Features whose noise is below this part of a slight share of the motion's size are steady, even if they drift.
QUIET = 0.1**2

# Lyapunov ellipsoids

# Rounds in which the terms of the Lyapunov series are doubled: enough for a multiplier within rounding of 1.
SMITH_ROUNDS = 48
# A power of the matrix below this ends the series. The next term is its square, and is lost in the rounding of 1.
NEGLIGIBLE_POWER = 1e-8
# A matrix whose powers have grown beyond this does not contract, and is dropped before they overflow.
LARGEST_POWER = 1e-15**-2
# The share that is trusted of the radius at which a sample first fails. A batch gets less, as its samples are not run.
MARGIN, BATCH_MARGIN = 0.8, 0.75
# The largest radius, which holds the whole box even if the ellipsoid is slanted and its centre lies outside.
LARGEST_RADIUS = 8.0
# Below this radius, rounding hides whether a sample moves inward.
SMALLEST_RADIUS = 10 * ROUNDING
# Samples are run until the slowest direction should have shrunk to this, which is plain beside the solver's error.
CONTRACTION = 0.6
# An ellipsoid is so many times flatter across a latch that it holds no other value of the latch.
LATCHED = 1e4
# The equilibria of a batch in one call for their Jacobians, and for their radii. These change only the speed.
SLOPES_IN_A_CALL, RADII_IN_A_CALL = 256, 64
# The samples of each ellipsoid of a batch, for each dimension and in all. Every one of thousands pays for them.
SAMPLES_PER_DIMENSION, MOST_BATCH_SAMPLES = 256, 4096
# The fewest and the most lengths that are tried along each axis. Fewer would leave wide gaps between the decades.
AXIS_SAMPLES = (16, 96)
# Fixed steps are cheap, so they try MANY samples for each two dimensions, but no more than so many times MANY.
MOST_SAMPLE_SETS = 8
# An ellipsoid of a batch that is smaller than this is within the error of its centre, and is not used.
SMALLEST_BATCH_RADIUS = 100 * SAME_ROOT
# An ellipsoid must be so many times the smallest radius that is resolved, or its samples have shown nothing.
CLEAR_RADIUS = 4
# The smallest radius that error control resolves, in tolerances. The errors of a whole forcing period add up, whereas
# beside an equilibrium they shrink with the gap.
FORCED_NOISE, EQUILIBRIUM_NOISE = 100, 1e-3
# A sample that ends within this share of the tolerance of the centre has moved inward as far as the solver can tell.
ARRIVED = 0.1
# The steps of dt for which a sample is run, and its attempts under error control. They bound the cost of a slow decay.
MOST_TRIAL_STEPS, TRIAL_ATTEMPTS = 2048, 4096

# Periodic orbits and cells in a batch

# The longest period that is sought at all members together, in steps of a map or periods of a forcing.
LONGEST_BATCH_PERIOD = 32
# The samples for each dimension that are run around a periodic point: over the decades, and then evenly. They are few,
# since each runs for some periods. The radius is at most this share of the scale, as far samples take many steps.
PERIODIC_SAMPLES, LARGEST_PERIODIC_RADIUS = (24, 96), 0.5
# Cells along the extent of an attractor in the wide regions that are tried, and the trials of each.
WIDE_BATCH_CELLS, BATCH_TRIALS = (WIDEST_CELLS, 4 * WIDEST_CELLS), TRIALS // 2
# The points by which two cycles are compared.
COMPARED_POINTS = 16

# Continua of equilibria

# Equilibria on each path that joins two known ones. A gap in the continuum of a tenth of the path is then seen.
PATH_POINTS = 12
# A path is broken if Newton's method leaves a gap of this share of its length, four times the even spacing.
PATH_GAP = 0.35
# A start must slow down to these shares of the first speed limit, as the region is made stricter.
STRICTER_SPEEDS = (1, 0.03, 1e-3)
# Two equilibria this near are joined without a path, whose gaps would be mostly the error of Newton's method.
SAME_LANDING = SAME_STATE / 10
# One in so many points of a continuum is held back, to test whether the others fill its cells.
HELD_BACK = 4
# The cells of a continuum are so many times as wide as its points need, since a start may end between them. But so many
# must fit into the gap to any other attractor, or they could take its starts.
COARSENING, CELLS_IN_A_GAP = 4, 4
# The points of a known continuum that are kept when it grows, and those from which its gap to another is measured.
CONTINUUM_POINTS, GAP_POINTS = 4096, 256

# Distances from a curve

# A chord so many times as long as this quantile of all the chords is the jump of an event.
JUMP, NEARLY_ALL = 4, 0.99
# The share of a distance by which a chord may miss its limit cycle, which keeps settling times to the same share.
SAG = 0.003
# A chord is at most so many times as long as its neighbours, or the nearest point need not be on the nearest chord.
GRADING = 2.5
# A chord that is shorter than so many times the sag is left whole, or halving would never end beside a jump.
UNGRADED = 10

# Whether an orbit has settled in one set. Distances are shares of its own extent.

# The first of so many parts of an orbit stands for its beginning. A larger part would dilute a transient.
EARLY_PART = 16
# The states of each quarter of the orbit among which the nearest is sought, which bounds the size of their tree.
COMPARED_STATES = 2**15
# The end must come this near to the beginning in each variable. A slow drift leaves it farther away.
RECURRENCE = 0.1
# A trough that has fallen to this power of the first is ever deeper, as beside a heteroclinic cycle.
DEEPENING = 1.5

# Matching attractors across a change

# A coarse step may distort an attractor by this share of its extent, and it is still the same one.
DISTORTION = 0.25
# Two responses to a forcing may differ only in phase, so their states count for this share, which only breaks a tie.
PHASE_WEIGHT = 0.01
# A slow change has so many stages, and an orbit is sampled so often in each. A forced orbit needs fewer samples, as
# each of them takes two periods.
STAGES, STAGE_SAMPLES, FORCED_SAMPLES = 16, 256, 24
# The last samples of the last stage, which show where the orbit has arrived. Earlier ones lag more.
LAST_SAMPLES = 24
# The samples of one attractor in two stages may differ by this share of its extent.
SAMPLING_ERROR = 0.1
# A move in one stage that is so many times the usual one is a jump to another attractor. A smooth branch that is born
# like a square root moves nearly six times as far in its first stage.
STAGE_JUMP = 6
# An orbit that has followed a slow change may lag behind its attractor by this share of the scale.
LAG = 0.01
