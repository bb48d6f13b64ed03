"""The tuned numbers of a derivation, each with its reason."""

from jaxnsfd.tolerances import ROUNDING

# The variables of a model that is derived. Its Jacobian then has up to ten thousand entries.
MOST_DERIVED = 100
# The operations of all the equations together. Their derivatives then fill hundreds of pages.
MOST_OPERATIONS = 20_000
# The characters of the update, or of the Jacobian, with every stage written out. Beyond them, stages keep their names.
LONGEST_WRITTEN_OUT = 2_000_000
# SymPy's function calls in the search for closed forms, which take about two seconds: for the equilibria, and for R₀.
CALLS_FOR_EQUILIBRIA, CALLS_FOR_R0 = 3_000_000, 1_500_000

# Checks.

# The sets of parameter values at which formulas are checked, the model's own included, and the states for each.
PARAMETER_SETS, STATES_IN_A_SET = 8, 32
# Those values differ from the model's by up to this share. It is far above the tolerance, so that no formula passes by
# a coincidence of values, and small enough that an equilibrium seldom vanishes.
SPREAD = 1e-3
# The error that a formula may have, as a share of the change that it describes. Cancellation costs a few digits.
TOLERANCE = 1e4 * ROUNDING
# The same for the worst of the random points. One may lie beside a 0/0, where a derivative loses twice the digits.
WORST_POINT = 1e3 * TOLERANCE
# The relative step of the central differences that check elasticities, and the error that they are then allowed.
ELASTICITY_STEP, ELASTICITY_ERROR = 1e-5, 1e-6

# The document.

# The equilibria that get a section of their own. Any more are only listed in the JSON.
MOST_SHOWN = 24
# The derivatives of a scheme's stages that are shown, which fill about two pages.
MOST_DERIVATIVES = 48
# The side of a Jacobian that is shown in closed form at an equilibrium, and the operations in each of its rows.
LARGEST_MATRIX, LONGEST_ROW = 8, 48
# The width, in letters, of a formula that fits a table's cell.
WIDEST_CELL = 44
