"""The tuned numbers of the model layer and of the schemes' checks, each with its reason."""

from jaxnsfd.tolerances import ROUNDING

# Limits on input. They keep the time and the memory of reading a hostile or mistaken file bounded.

# The bytes of a model file. The largest SBML models that can be run here have a few megabytes.
MOST_MODEL_BYTES = 10 * 2**20
# The bytes of a table, which is read whole, and of a workbook once it is unpacked.
MOST_TABLE_BYTES, MOST_UNPACKED_BYTES = 20 * 2**20, 100 * 2**20
# The rows of a table. Each cell is read in Python, so that so many take seconds.
MOST_TABLE_ROWS = 100_000
# The rows above a table's header that are searched for it. Instruments write their settings there.
MOST_ABOVE = 200
# The equations of a file, beyond which compiling takes minutes. A call's arguments, a table's columns and the side of a
# dense Jacobian have one entry for each variable, and so have the same limit.
MOST_VARIABLES = 1000
# The characters of a formula, and its operations once the definitions are written out, which can double them each time.
LONGEST_FORMULA = 100_000
# The levels of brackets and powers. It keeps the recursion of the parser and of SymPy within Python's stack.
MOST_DEPTH = 64
# SymPy raises numbers to a whole power exactly, and a larger exponent could fill the memory.
MOST_EXPONENT = 1000
# The levels of XML elements. libSBML recurses, and would crash on a far deeper file.
MOST_XML_DEPTH = 400
# The MathML elements that are visited in a whole SBML model, since function definitions can multiply them.
MOST_MATHML_ELEMENTS = 10**6
# The lines of an XPPAUT file once its arrays are written out, and its names: twenty for each of the most variables.
MOST_STATEMENTS = 20 * MOST_VARIABLES
# The terms of an XPPAUT file once its functions and sums are written out. So many are counted in about a second, and
# would take minutes to compile.
MOST_WRITTEN_TERMS = 250_000
# The files that one model includes or imports. Each is read whole.
MOST_IMPORTS = 64
# The seconds and the bytes of memory that libAntimony may take. It needs a few seconds and a tenth of that memory for
# a model of MOST_VARIABLES, while submodels that nest can double its work at every level.
ANTIMONY_SECONDS, ANTIMONY_BYTES = 20, 2 * 2**30
# The nodes and edges of a network. A block of its states, with their values along the edges, then fits in memory.
MOST_NODES, MOST_EDGES = 50_000, 100_000
# A box leaves this much room below overflow, so that a diverging start can be told from one inside it.
LARGEST_BOUND = 1e100
# Periodic events have a common period if it holds no more than so many of the shortest. A map would step through all.
MOST_PERIODS = 10_000
# XPPAUT takes the period of an angle only as a number. One within this share of 2π, as 6.28 is, stands for 2π.
ROUNDED_TURN = 1e-3
# The characters of a library's message that an error of ours quotes.
LONGEST_QUOTE = 400
# Dates that are all at least so many days apart are counted in years. A yearly census may come some weeks early.
DAYS_APART_FOR_YEARS = 300

# How a state is held, and how much is written out for the compiler.

# A network of up to so many variables is written out. Beyond it, an ellipsoid for each equilibrium costs too much.
MOST_WRITTEN_OUT = 6
# A network whose switches cannot be located in array form is written out up to so many variables. Compiling it then
# takes about half a minute.
MOST_WRITTEN_OUT_TO_SWITCH = 24
# A function with arrays among its parameters and more variables than this keeps its state in one array.
MOST_APART = 32
# An elimination with more updates than this compiles more slowly than a dense solver.
MOST_UNROLLED = 2000
# A product that would multiply out to more terms than this keeps its factors whole.
MOST_TERMS = 256
# An exponent of fewer halves than this is taken as a root and a product, whose roundings add up.
MOST_HALVES = 16
# The rows of a sparse matrix are not cut into pieces narrower than this, since each cut costs one more pass.
NARROWEST_PIECE = 4
# The models for which a derived property is remembered. Each entry keeps its model alive, so a sweep cannot keep all.
KEPT_MODELS = 64
# The points in a leaf of a k-d tree. Larger leaves are built faster and searched more slowly; no answer changes.
LEAF_SIZE = 32

# Rounding. Each of these is a share of the terms from which a number was computed.

# The error of a few dozen operations, such as a coefficient that was multiplied out before it was written down.
FEW_ROUNDINGS = ROUNDING / 100
# A rotation is a symmetry if it changes no rate by more than this. Adding to the angles rounds them first.
SYMMETRY_ERROR = 10 * ROUNDING
# The share of its scale that a variable at 0 is given before it is rescaled to a total, since no factor could raise a
# 0.
LEAST_AMOUNT = FEW_ROUNDINGS / 10
# A gap to a switch that is below this is closed. It is below ROUNDING, to which a landing is snapped to exactly 0.
ON_SWITCH = ROUNDING / 10
# The rounding that an elimination, or a user's own way to compute a rate, may have magnified.
MAGNIFIED_ROUNDING = 1000 * ROUNDING
# An entry of a probed null vector that is below this is 0. The vector is known only to about the root of the rounding.
NEGLIGIBLE_WEIGHT = ROUNDING**0.5 / 10
# A ratio between two singular values that no slow rate explains, so that the smaller one belongs to a total.
CLEAR_GAP = 10 / ROUNDING

# Probing the equations at random states.

# The states in every call of a probe, so that each function compiles once.
ROWS = 256
# The fewest states from which a property of the equations is judged, however large the model.
FEWEST_ROWS = 16
# A probe goes beyond the box by a random share of the reach to this power, so that most stay fairly near.
REACH_POWER = 4
# The fewest states at which a large model is probed for an outflow. Fewer would leave most faces untried.
FEWEST_FACE_ROWS = 64
# The fewest and the most states from which the scales are estimated. Only their order of magnitude matters.
SCALE_ROWS = (4, 64)
# Totals are sought in so many probes for each variable. With no more probes than variables, false ones would appear.
ROWS_PER_VARIABLE = 4
# Each face of the orthant is probed for an outflow at ROWS states. More faces than this share that many states.
MOST_FACES = 16
# The values in one call for a large model, which then needs a few megabytes.
MOST_ENTRIES = 2**19
# The operations that are spent on the dense Jacobians of one probe, which then takes a few hundredths of a second.
MOST_OPERATIONS = 2**25
# A probe for recovery squares its matrices many times, and so takes so many times fewer states.
SQUARING_COST = 8
# The directions from which Arnoldi's method estimates the outer eigenvalues of a large model to a few percent.
KRYLOV = 24
# Arnoldi's method runs at one in so many states of a probe, since each costs KRYLOV evaluations of the rates.
ARNOLDI_PART = 8
# The quantile that stands for most of the box. The maximum would follow a pole in one of its corners.
MOST_OF_THE_BOX = 0.9
# The decades from a variable's size over which it is probed. Each state multiplies them by one of the STRETCHES, so
# that every term is the largest somewhere, however stiff the model.
DECADES, STRETCHES = (-1, 0.3), (1, 3, 8)
# The factors on the DECADES in probes with absent variables. Deeper values would hide a growth behind the fastest rate.
SHALLOW_STRETCHES = (1, 3, 6)
# The range of the chance that a variable is absent from a probe. It reaches past 1, so that often all of them are.
ABSENT_CHANCES = (0.1, 1.2)
# The decades of the times at which a model with no forcing period is probed, from its first moments to a long run.
TIME_DECADES = (-1, 4)
# A share that is slight beside the whole, but far above the tolerances. A scale is at least this share of its
# variable's size, and a variable that relaxes more slowly than this share of the model's rate is taken not to relax.
SLIGHT = 1e-3
# Rates that nearly cancel are mostly rounding, so a probe's row is scaled up by no more than the inverse of this.
LEAST_ROW = 1e-2
# The share of its scale by which a probe keeps a variable off 0, where many rates vanish or are undefined.
OFF_ZERO = 0.1
# So many scales lie well beyond the box, and beyond the excursions that return to it.
REACH = 1e3
# The share of its size at which a variable counts as absent, though 0/0 does not arise. Its cube does not underflow.
TRACE = 1e-100
# An absent variable stays so if its rate is below this share of the usual one. That allows powers a little below 1.
TRACE_RATE = 1e-80
# The squarings of a step of the linearised equations. They show a growth that is 1e-11 of the fastest rate.
SQUARINGS = 40
# A variable that has grown so many times after these squarings can recover. One that is neutral stays near 1.
RECOVERED = 10
# The iterations of Newton's method for a state with given totals. Each changes an amount by at most a factor of e².
MOST_RESCALINGS = 100

# Switches and events.

# The steps in a forcing period: enough to sample a smooth wave, and to find a short pulse that a function hides.
STEPS_IN_A_WAVE, STEPS_FOR_A_HIDDEN_PULSE = 8, 128
# The products of switches in one term are kept while several slide at once, up to so many, as their pairs are compiled.
MOST_PAIRED = 4
# Events that set each other off so many times at one instant are taken to go on for ever.
MOST_FIRINGS = 1000
# A variable that events set to more values than this is no latch, since each value gets starts of its own.
MOST_LATCH_VALUES = 64
# The Gauss-Seidel sweeps in which switches that act on each other settle which of them slide. Each is compiled.
SWEEPS = 6
# Newton's method begins at the last step's shares of the sliding switches, and reaches rounding in so many iterations.
SHARE_ITERATIONS = 3

# The rounds in which a Patankar step passes amounts along edges. They suffice for a thousand times the shortest stay.
MOST_ROUNDS = 2**16

# The times in a forcing period at which a function must give the same rates, to count as free of the time. A smooth
# pulse that none of them meets is shorter than any solver's step would find.
PROBED_PHASES = 4096

# Ramps.

# A ramp has levelled off once so small a share of its whole change is left.
LEVEL = 1e-8
# The powers of two at which the clock is stopped, and by which a ramp must have levelled off.
LATE_POWERS = 100, 40
# The times at which the equations are compared with their limit, in each doubling of the time.
TIMES_IN_AN_OCTAVE = 16
