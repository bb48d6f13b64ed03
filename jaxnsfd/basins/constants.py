"""The tuned numbers of a map of basins. Steps are fixed steps; an adaptive one counts as several."""

from jaxnsfd.tolerances import ACCURATE_RTOL, LABEL_ERROR_RATE

# Starts

# The default number of starts, which a picture of 512 by 512 shows whole.
DEFAULT_STARTS = 2**18
# The default number of samples, at which a share is known to 0.3%; and of those that are drawn within totals.
DEFAULT_SAMPLES, SAMPLES_WITH_NO_BOX = 100_000, 20_000
# Limits on a job: its starts, those on a grid over five variables or more, and those along one axis.
MOST_STARTS, MOST_STARTS_IN_MANY, MOST_ON_AXIS = 10**11, 5 * 10**8, 2**24
# The starts in a tile. The smaller number pays for a tile's checks, and the larger bounds its memory.
SMALLEST_TILE, LARGEST_TILE = 2**16, 2**18
# A job is cut into so many tiles if it can be, so that all cores finish at about the same time.
TILES_WANTED = 16
# Neighbouring starts that share a block of lanes, since they finish at about the same time.
PATCH = 256
# The starts on which solvers are tried. At the allowed error rate, four of them are wrong.
PILOT = 4096
# The starts of the pilot that are followed all the way to find the attractors.
FOLLOWED = PILOT // 8

# Discovery

# The steps that one start may take, unless the user asks for more.
MOST_STEPS = 2**18
# Where some starts never settle, each gets so many times the steps of the slowest one that did.
BUDGET_FACTOR = 4
# The looks at a start that any budget allows, since a capture region may need many.
FEWEST_LOOKS = 64
# Searches that may add attractors in one discovery. An infinite lattice of attractors must not hold it for ever.
MOST_SEARCHES = 100
# Searches among a tile's undecided starts that add nothing, after which no more are made.
MOST_FRUITLESS = 4

# A map's search gives up at once if more than this share of its sample never settles.
HOPELESS = 0.25

# Many members in one job

# The fewest starts at each member from which its attractors are found, and the fewest that are checked.
PROBES, CHECKED_OF_MEMBER = 8, 16
# The starts at each member where continuation cannot find the attractors, and after a first attempt has failed. They
# miss a basin of 2% at one member in 13, which then gets the starts that it could not explain.
MANY_PROBES = 128
# The starts at each member from which the times of its outcomes are taken, or its responses to a forcing are found.
MORE_PROBES = 32
# The share of samples that are checked. They have no neighbours to show where a boundary is, as a grid has.
SAMPLES_CHECKED = 1 / 32
# The accurate solver runs all the starts beside a member's boundaries again, if they are no more than this share of the
# grid or this number, as beside a smooth boundary.
POLISHED_SHARE, FEWEST_POLISHED = 1 / 16, 128
# Of a longer boundary it runs so many, and the factor by which each error among them enlarges that sample.
POLISHED_SAMPLE, POLISHED_GROWTH = 64, 4
# The share of their radius that capture regions keep at a member that has failed its check, and beside a boundary.
NARROW = 0.25

# Solver selection

# The relative tolerances that are tried, from the loosest. Rounding spoils tighter ones.
TOLERANCES = tuple(10.0**-k for k in range(3, 11))
# The tolerance of the witness and of forced models, whose period map must be smooth enough for Newton's method.
TIGHT_RTOL = ACCURATE_RTOL / 100
# The ratio of the fastest rate at an equilibrium to the slowest, from which explicit steps cost more than implicit.
STIFF = 100
# The variables of a large model beyond which a dense implicit step seldom pays.
MOST_IMPLICIT = 128
# The steps that a period of a forcing counts as in a budget.
STEPS_A_PERIOD = 32
# A hundredfold tighter tolerance leaves a fiftieth of the changes beside a smooth boundary. If it leaves more than
# this share, single labels do not converge.
STALLED = 0.15
# A solver that leaves more than this share of the starts to the accurate one says nothing about itself.
MOST_HELPED = 0.1
# The starts on which a solver is tried first, and the share of them that it may have wrong and yet be tried on all.
SCREENED = PILOT // 32
PLAINLY_WRONG = 4 / SCREENED
# Where single labels do not converge, a solver may change so many times as many as the tightest tolerance does.
AS_GOOD = 1.25
# A step that takes so many times the affordable steps on the first starts is not tried on all.
TOO_SLOW = 1.5
# No start is taken to need more than so many return times, which shrink a distance 3000-fold.
RETURN_TIMES = 8
# The most by which a fixed step is shortened from one trial to the next.
MOST_SHORTENING = 4
# The halvings of a fixed step that are tried.
MOST_HALVINGS = 12
# No fixed step is so many times cheaper than an adaptive one, so a step that needs more is not tried.
MOST_SAVED = 50
# The operations that stand for the bookkeeping of an adaptive step, fitted to timings of the kernels.
ADAPTIVE_OVERHEAD = 400
# What an operation counts if all the lanes of a block share its result, fitted likewise.
SHARED_COST = 0.5

# The accurate solver and the first step

# The explicit steps of a trial for stiffness, within which a model that is not stiff reaches its equilibrium.
STIFFNESS_STEPS = 10 * STIFF
# The starts of that trial for a large model, each of which needs the eigenvalues of a large Jacobian.
LARGE_STIFFNESS_STARTS = 16
# A large model's trial is repeated, once as long for every so many variables, since its implicit steps cost more.
VARIABLES_A_TRIAL = 4
# A model is stiff if stability limits the steps of more than this share of its slow starts, and not of a stray one.
HELD_BACK = 0.25
# The first adaptive step, as a share of the fastest time. It is short enough to be accepted from most starts.
FIRST_ADAPTIVE_STEP = 0.25
# A step below this share of the slowest time moves any state little, so it must move it less to show an equilibrium.
SHORT_STEP = 0.01
# The first fixed step resolves this quantile of the loss rates in the box. Their maximum may lie beside a pole.
LOSS_QUANTILE = 0.9
# A forcing period is halved at least so many times for the first fixed step, or the steps would miss its shape.
PERIOD_HALVINGS = 3
# Rates that differ by less than this share after a period are periodic. It allows for the rounding of the time.
SAME_RATES = 1e-9
# The loosest tolerance that a user may ask for. Beyond it an estimate of the error means nothing.
LOOSEST_GIVEN_RTOL = 0.1

# Refinement

# The cells along an axis of the first lattice, by the number of variables, and for more variables than those. A
# coarser lattice misses more islands, and a finer one saves less.
COARSE_CELLS, COARSE_CELLS_IN_MANY = {1: 256, 2: 64}, 12
# The most starts along the side of a cell, which bounds the size of an island that can lie between its corners.
LONGEST_CELL = 256
# The spot checks of a tile: those that fall anywhere, and those near the boundaries, where filaments hide.
SPOTS_BY_AREA, SPOTS_BY_CELL = 1024, 512
# Once this share of a tile has been run, all of it is, since inferring the rest would save little.
WORTH_REFINING = 0.25
# The rounds of following a boundary at one level. A boundary that needs more is taken for a filament.
MOST_BOUNDARY_ROUNDS = 48
# The starts of a refined tile that run together. They fill many blocks, and their states take little memory.
REFINED_AT_ONCE = 2**17

# Verification

# The share of the starts that run on past their early stop. They cost about 5% of the time.
CHECKED_SHARE = 1 / 256
# A first loose run of that check gets this share of the budget, since it can only confirm.
LOOSE_BUDGET = 1 / 16
# The undecided starts of a tile among which further attractors are sought.
UNEXPLAINED = 32
# The starts of each label that the witness runs.
EXAMPLES = 4
# It runs fewer of each if that would make more than so many, but at least two.
MOST_EXAMPLES = 64
# Where single labels are sensitive, the witness takes its starts from this quickest share, since errors grow with time.
SCREENED_SHARE = 0.75
# Two runs at different tolerances that stay this close, as a share of the scale, are on one trajectory.
TOGETHER_WITHIN = 0.02
# The nudged copies of a map's start that must all get its label. Between two basins they do so by chance once in 2¹⁶.
NUDGED_COPIES = 16
# A start that is on no known attractor after so many times our own solver's time ends elsewhere.
PATIENCE = 32
# The steps that the witness may take in one run, which last about a second.
WITNESS_STEPS = 20_000
# The same for a start that our own solver brought to no attractor, which often uses them all.
STEPS_ALONE = 4000
# LSODA's steps for each of our accurate solver's, at most. It has a tighter tolerance, and calls the rates less often.
STEP_RATIO = 8
# A start far outside the box runs away if it grows by this factor while its number of steps doubles.
RUNAWAY_GROWTH = 1.5
# A label with a smaller share than this is rare. A map with more undecided starts cannot be confirmed.
RARE = 10 * LABEL_ERROR_RATE
