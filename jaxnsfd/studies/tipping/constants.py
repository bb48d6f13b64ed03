"""The tuned numbers of tipping, each with its reason. Work is counted in steps times variables."""

# The pilot, which finds out how long paths take.

# Its paths, in a model of few variables and of more, and its work, which takes about a second.
PILOT_PATHS, FEWEST_PATHS, FEW_VARIABLES, PILOT_WORK = 1024, 256, 8, 2**26
# Paths that keep arriving are followed for so many times as long as the pilot's.
PATIENCE = 32
# The first step is so many times the usual one of a single path, since it is checked, and shortened if need be.
BOLDNESS = 4
# A path takes at least so many steps on average, so that its last step is a small part of its time.
FEWEST_STEPS = 32

# The estimate.

# The paths that give a mean of exponential times to 1%, and a chance at each start of a grid to 0.03.
USUAL_PATHS, PATHS_ON_A_GRID = 40_000, 1000
# The work that the usual paths may take, and the most for which the step is still refined unasked.
USUAL_WORK, MOST_WORK = 2**28, 2**33
# Two steps that differ by this factor are compared. The bias of the finer is at most a third of their difference.
REFINEMENT = 4
# The starts of a grid at which the step is checked, and the most that a grid may have.
CHECKED_STARTS, MOST_STARTS = 12, 2**20
# The most paths from one start, whose sums then still fit in memory.
MOST_PATHS = 10**10
# The values in the states of one tile. Its last paths leave most lanes idle, so it has far more paths than lanes.
TILE_VALUES = 2**13

# Targets that are attractors.

# The samples from which they are found, and the points that stand for one that moves.
SAMPLES, MOST_CENTRES = 4096, 128
# A path has reached one within this share of the distance to the next attractor, or within the noise's own spread
# there, but never beyond the second share of the distance to another basin.
NEAR_SHARE, BASIN_SHARE = 0.1, 0.7
# That spread is measured after so many usual steps, which are a few times the fastest time scale.
SPREADING_STEPS = 256

# Forward flux sampling.

# Waiting paths drift if their mean or spread in some variable moves by so many standard errors.
DRIFTING = 4.5
# The independent estimates whose spread gives the interval, and the trials of each from each interface.
REPLICAS, TRIALS = 32, 1024
# The share of trials that should reach the next interface, at which the variance is least for the work.
REACHING = 0.2
# The quantiles of the score, while a path waits, that mark the resting state and the first interface.
RESTING, FIRST_INTERFACE = 0.5, 0.9
# The crossings of the first interface in which a path forgets its start, and then those that are timed.
CROSSINGS = 6
# A trial that takes more steps has found another place to wait.
TRIAL_STEPS = 2**14
# The interfaces, after which the chance is below 1e-100.
MOST_INTERFACES = 150
# The spread of the replicas, as a share of their mean, beyond which they are too skewed for Student's interval.
MOST_SPREAD = 1.0

# Pictures.

SHOWN_PATHS, SHOWN_POINTS, SURVIVAL_POINTS, BOUNDARY_GRID = 5, 600, 101, 400

# Critical values.

# The values that are tried first. Two changes that undo each other between neighbours are missed.
SCANNED = 17
# Two fates differ if their attractors are so far apart, as a share of the scale.
APART = 0.02
# A critical value is bracketed to this share of its size.
BRACKET = 1e-7
# The most fates that are found, which ends the search on a fractal set of values.
MOST_FATES = 400
# A path beside a critical value lies this share of the way to the next, and runs on for so many fastest time scales.
BESIDE, SETTLING = 0.05, 40
