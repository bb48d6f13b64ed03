"""The tuned numbers of a bifurcation diagram, each with its reason. Distances are shares of the scales and ranges."""

# The variables of a model. Each point needs the eigenvalues of a dense Jacobian.
MOST_VARIABLES = 300

# Seeds.

# The random guesses for equilibria, and the entries of their Jacobians, which limit them in a large model.
GUESSES, GUESSED_ENTRIES = 768, 2**18
# In more variables than this, Newton's method seldom reaches a stable equilibrium unless the flow has led it there.
FEW_VARIABLES = 4
# The values of the parameter at which attractors are sought, and the starts at each. A cycle that is joined to no
# equilibrium is found only if it is stable at one of them.
SEARCHED_VALUES, STARTS = 16, 32
# The steps of a flow or a map, and the periods of a forcing, in which a start is taken to come near its attractor.
SETTLING_STEPS, SETTLING_PERIODS = 1500, 150
# The orbits of a flow that are recorded at each value, and their steps, which must hold several periods.
RECORDED_ORBITS, RECORDED_STEPS = 6, 1024
# The longest period that is sought among the orbits of a map, and in periods of a forcing.
LONGEST_ITERATED, LONGEST_FORCED = 32, 8
# How nearly an orbit must repeat to be worth closing by Newton's method.
REPEATS = 2e-3
# The states in each period of a forcing from which a response is closed.
FORCED_SAMPLES = 128
# The lines across a plane of two parameters, in each direction, on which folds and Hopf points are sought.
LINES = 9

# Telling things apart.

# An orbit whose features are this near a branch lies on it. A chord misses its branch by about a fifth of that.
ON_A_BRANCH = 0.015
# Two bifurcations of one kind are the same if they are so many brackets apart.
SAME_POINT = 10
# A Jacobian is singular if its smallest singular value is below this share of the largest, once its rows are scaled.
SINGULAR = 1e-11

# Where several eigenvalues vanish together, as under a symmetry, the branches that leave are too alike to be told apart
# close by. They are begun so many offsets away, anything found within the first distance is taken for rounding, and a
# branch that is stuck within the second has arrived.
MULTIPLE_OFFSETS, BLURRED, ARRIVED = 50, 3e-3, 0.1

# Limits, within which every diagram ends.

# The period doublings that are followed in a row: of a map, and of a flow, whose mesh doubles each time.
MAP_DOUBLINGS, FLOW_DOUBLINGS = 5, 3
# The branches of each kind. A network can have more equilibria than anyone could read.
MOST_BRANCHES = 64
# The cost, in about milliseconds, of a whole diagram and of one branch.
WHOLE_BUDGET, BRANCH_BUDGET = 30_000, 8_000
# The same for all the doubled cycles together, and for those that attractors lead to beyond the first few.
SECONDARY_BUDGET, PRIMARY_CYCLES = 4_500, 4
# The steps of a branch, which bound one that winds on for ever.
MOST_STEPS = 3000
# The directions that are tried at a branch point, for each eigenvalue that vanishes there beyond the first.
DIRECTIONS = 6
