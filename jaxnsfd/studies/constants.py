"""The tuned numbers of the studies, each with its reason. Distances are shares of each variable's scale."""

from jaxnsfd.tolerances import LABEL_ERROR_RATE

# Trajectories and ensembles.

# The most values in a trajectory, which take 400 MB, and in an ensemble, which take 2 GB.
MOST_IN_TRAJECTORY, MOST_IN_ENSEMBLE = 5 * 10**7, 2**28
# The most fixed steps in one run, which take minutes even for the smallest model.
MOST_STEPS = 10**10
# The ratio φ/Δt below which the user is told that the model's time runs slow. A smaller lag is hard to see in a plot.
SLOW_CLOCK = 0.9
# The rows of each trajectory in an ensemble that one call records. A call then has that many times fewer blocks.
ROWS_AT_ONCE = 16

# Maps.

# The default shocks at each node of a network, as in Menck et al.
DEFAULT_SHOCKS = 500
# The states along a moving attractor from which shocks begin, and the most values in them, which go to every worker.
PHASES, MOST_PHASE_VALUES = 64, 2**18
# The most attempts from one of those states to the next. It only keeps a solver that is stuck from running for ever.
PHASE_ATTEMPTS = 2**20
# The most states in the stored outline of an attractor. They show a chaotic one's shape, and keep the store small.
OUTLINE_STATES = 4096
# The smallest distance for settling times, as a share of the box. A step's error must be far smaller than the
# distance, and below this one rounding does not let it be.
CLOSEST = 1e-9
# The labels that are read ahead for the workers that find settling times, which take 128 MB.
HELD_LABELS = 2**26
# The most labels of the user's own starts in a summary. More would make its JSON unwieldy, and the store has them.
MOST_LISTED = 100_000
# The most samples in a chunk of one variable, which take 1 MB, and in those of all variables, which are made together.
SAMPLES_IN_CHUNK, VALUES_IN_CHUNKS = 2**17, 2**23
# A map's table of more rows than the first number would fill a screen, and is cut to the second.
MOST_ROWS, SHORT_TABLE = 40, 15

# Sweeps and audits.

# The most values of a parameter, or steps of an audit. Each is a map, so more are taken for a slip of the hand.
MOST_VALUES = 10_000
# The most pairs of values in a sweep over two parameters, and the most labels over all of them, which stay in memory.
MOST_PAIRS, MOST_LABELS = 2**16, 2**31
# A model with no box has its ranges chosen at so many values, since each choice costs as much as a small map.
MOST_RANGED = 16
# The default starts of each map over two parameters: their number, at which a share's standard error is below 1%; the
# longest side of their grid; and their number for a large model, each of whose starts costs far more.
STARTS_IN_PLANE, SIDE_IN_PLANE, LARGE_STARTS_IN_PLANE = 4096, 1024, 256
# The default starts of each draw. The share of a map is then good to 1.6%, and its mean over the draws far better.
STARTS_IN_A_DRAW = 1024
# The members of one batch, which pay for its choice of solver and its witness; and of a second attempt, whose many
# attractors may all have cells.
MEMBERS_IN_A_BATCH, MEMBERS_IN_A_RETRY = 4096, 256
# The fewest members for which a second batch is tried, since it costs as much as a few single maps.
FEWEST_IN_A_RETRY = 4
# Members share a batch if the sides of their boxes differ by less than this factor, as tolerances are shares of those.
BOX_RATIO = 64
# The most states in the outline of an attractor of a batch, of which thousands are kept.
BATCH_OUTLINE = 256
# Among draws, the attempts to join a group of attractors to a larger one, and all such attempts for each batch.
JOINS_OF_A_GROUP, JOINS_IN_A_BATCH = 4, 64
# The shares of the draws that lie below the range of a share, and below its upper end.
CENTRAL = (0.025, 0.975)
# Beyond so many variables in the box, a default grid would have too few points along each, and starts are sampled.
MOST_GRID_VARIABLES = 4
# Beyond so many starts in each map, finding its attractors is the least of its cost, and it is made alone.
MOST_SHARED = 2**20
# The labels of a sweep that are stored or compared at once. They take a few megabytes, and are worth a file.
LABELS_AT_ONCE = 2**22
# The variables up to which a sweep also follows its bifurcations. Beyond them, that could cost more than its maps.
MOST_IN_DIAGRAM = 16
# The regimes in a sweep's table, which then fits a screen. It lists twice as many labels.
MOST_REGIMES = 24
# The default side of an audit's grid, by the number of variables. Each gives enough starts to show the share below.
AUDIT_GRIDS = {1: 1024, 2: 128, 3: 26, 4: 12}
# The share of the starts that a safe step may misplace: that of the reference map's own solver, and as many again.
LABELS_CHANGED = 2 * LABEL_ERROR_RATE
# An audit's default steps run from so many halvings of the model's fastest time to as many doublings, which brackets
# the stability limits of the explicit schemes.
AUDIT_OCTAVES = 3
# An order is observed only from errors that are so many times the bound on the reference's own error.
ORDER_MARGIN = 2
# The schemes whose errors and orders fit the width of a page.
SCHEMES_IN_A_TABLE = 3

# The explorer.

# The sliders that fit into the window, and the parameters that get one by default.
MOST_SLIDERS, USUAL_SLIDERS = 12, 6
# Variables on no axis that get a slider by default, so that a model of four variables can be seen whole.
USUAL_SLICES = 2
# Threads for previews, so that new work does not wait for stale work that is in the compiler.
THREADS = 3
# No eye follows more colours than this, so the attractors of a view with more are not matched.
MOST_FOLLOWED = 200
# Equilibria that are continued for one preview, which must not wait long.
MOST_CONTINUED = 12
# The vanished attractors that are remembered, so that each has its colour again when a slider comes back.
MOST_LOST = 6
# The states of an attractor that are kept for matching it. They show its place, and are quick to compare.
KEPT_STATES = 256
# How far an attractor may move between two views and keep its colour: if it is lost or an equilibrium, and otherwise.
NEAR, FAR = 0.15, 0.6
# Nearness alone matches an attractor only if the next one is so many times as far.
RIVAL_MARGIN = 3
# A branch that needs a shorter step than this share of a slider's move ends there. Only a colour is at stake.
SHORTEST_SLIDER_STEP = 2.0**-6

# The explorer's previews.

# By the number of axes, the starts along each in the first preview, which must be quick, and in the checked map.
PREVIEW_SIDES = {1: (512, 4096), 2: (64, 512)}
# Those two sides for a large model, each of whose starts costs far more.
LARGE_PREVIEW_SIDES = {1: (128, 1024), 2: (16, 64)}
# The longest side of a view over two variables, as no screen shows more. One variable may have as many starts in all.
LONGEST_SIDE = 2048
# The tolerance of a preview, which is loose for speed. The checked map mends what it gets wrong.
ROUGH_RTOL = 1e-4
# A forced model's is so many times tighter, since its orbit is compared with its attractor at one phase.
FORCED_TIGHTENING = 10
# The radius within which a sketch stops a start at a stable equilibrium, well above the jitter of that tolerance.
BALL = 5e-3
# The steps of a sketch: enough for a damped oscillation, and few enough that waiting for a cycle in vain costs little.
SKETCH_STEPS = 320
# A start that still moves within this distance of an attractor is guessed to end there. Farther ones are unexplained.
GUESSED_WITHIN = 0.15
# The states of an attractor from which that distance is taken. Each is compared with every such start.
COMPARED_STATES = 32
# The end states that outline a moving attractor in a sketch, which are enough to draw it.
OUTLINED = 512
# Those states run on for a random share of their time between these two, which spreads them over the phases.
DELAYS = (0.01, 0.25)
# The shares of unexplained starts up to which a sketch is worth showing, and is sharpened with no attractor discovery.
SHOWN, TRUSTED = 0.1, 0.005
# The starts from which a preview discovers attractors, and those for a large model. More would hold the preview up.
DISCOVERY_STARTS, LARGE_DISCOVERY_STARTS = 128, 32

# The explorer's trajectories.

# The steps of a flow and the iterations of a map that are run, so that a click is answered within a second.
PATH_STEPS, PATH_ITERATIONS = 2500, 400
# The points that are drawn for each step, whose chords are then shorter than the eye can follow.
POINTS_A_STEP = 3
# The time to which a flow is run, in units of its fastest time. At an equilibrium a few steps get there.
PATH_TIME = 1e9
# A state that is so many scales from its start has run away, and is far outside any view.
GONE = 1e6
# A trajectory has arrived once it stays within this distance of its last part, which is a few pixels.
ARRIVED = 0.01
# That last part is one of so many parts of the rows. A longer one would take in the transient.
PATH_PARTS = 8
# The most states that stand for the last part, and that are compared with those to find the arrival. Each pair costs.
TAIL_STATES, ARRIVAL_STATES = 512, 256
# The rows after its arrival that show what a flow does from then on, and those that show it for a map.
FLOW_SEQUEL, MAP_SEQUEL = 600, 40
