"""The tuned numbers of the integrate layer, each with its reason. Sizes are shares of each variable's scale."""

from jaxnsfd.tolerances import DIFFERENCE_STEP, ROUNDING, TINY

# Error control

# A few roundings in double precision. No step and no time is known more closely than this share.
SMALLEST_RTOL = 1e-15
# The tightest tolerance that steps can meet, since each of them rounds many times.
TIGHTEST_RTOL = ROUNDING / 10
# The tolerance of runs that stand for the exact solution, or whose difference quotients are taken.
FINE_RTOL = 10 * ROUNDING
# The move for the Jacobian of an adaptive run. Its quotient is of second order, and can afford a longer one.
NUDGE = 10 * DIFFERENCE_STEP
# A tolerance that accepts any step, so that one which is taken again for its Jacobian is not divided.
ANY_ERROR_RTOL = 10
# A variable that dies out is followed down to this share of its scale, and a step to this share of the first.
DEEP = SMALLEST_RTOL**2
# A variable that may recover is followed down to this share, where its relative error can still be represented.
DEEPEST = TINY / (10 * FINE_RTOL)
# Where a small value decides nothing, error control takes a variable to be at least so large.
NEGLIGIBLE = 0.03
# Times within this share of a step or a span are the same. Many sums of steps leave less rounding than that.
SAME_TIME = 1e-9
# The first adaptive step of a trajectory, as a share of its whole time. Error control lengthens it within a few steps.
FIRST_STEP = 1e-6
# A trajectory that depends on time takes at least so many steps, so that none jumps over a pulse.
FEWEST_FORCED_STEPS = 200
# The attempts in one period of a forcing after which the solver gives up. A smooth period takes a few hundred.
MOST_ATTEMPTS_IN_A_PERIOD = 2**14
# The attempts after which a trajectory gives up on its next row. They take a few seconds.
MOST_ATTEMPTS = 10**6
# The attempts that take a state a short time on, such as part of a step or of a period.
SHORT_RUN = 1024
# A budget of steps that no run exhausts, and that a 32-bit counter still holds.
UNLIMITED = 2**30
# An adaptive step goes about so many times as far as a fixed one, and costs as much more.
ADAPTIVE_STEP_COST = 4

# How starts end

# The bound, in boxes, beyond which a start has diverged: the whole box is then lost in the rounding of the state.
BOUND = round(1 / SMALLEST_RTOL)
# So many boxes away, a start that is ever harder to follow has diverged. Excursions that return are shorter.
FAR = 30
# Beyond this share of what is far, a state has clearly left the box.
OUTSIDE = 0.1
# A NaN from beyond this share of the bound, which is a thousand boxes, is an overflow on the way to infinity.
OVERFLOWING = 1e-12
# A start is taken to run away only after so many attempts, when its first transient is over.
ESCAPE_ATTEMPTS = 512
# While its attempts double, a start that runs away goes so many times farther. Growth in step with them would give 2.
ESCAPE_GROWTH = 1.5
# Meanwhile its mean step shrinks to this share. Exponential growth at steady steps soon reaches the bound by itself.
ESCAPE_SHRINKAGE = 0.8
# A fixed point of the step map moves by less than this share of its own size in a burst. If a start that moves so
# little sits on a saddle, rounding errors would choose the side on which it leaves.
STILL_IN_A_BURST = 1e-7
# A start stands still if it moves by less than this share of the scale in a window. That is stricter than in a burst,
# since no variable is judged by its own size.
STILL_IN_A_WINDOW = 1e-8
# A change of less than this share is slight: in a population, in a speed beside the fastest, or in a step size.
SLIGHT = 1e-3
# A motion has settled once its features change by less than this share of its size from one window to the next.
STEADY = 3 * SLIGHT

# Looking up capture regions

# The steps between two looks at a start, for cheap steps and for costly ones.
# More frequent looks would cost more than the steps that they save.
BURSTS = (16, 8)
# The bursts of a step map in its own right. Chaos may lie in 2ⁿ or 3·2ⁿ narrow bands, and a start that is always seen
# in the same band seems to stand still. So these are prime.
PRIME_BURSTS = (17, 7)
# A scheme of this order or higher has many stages, and so its steps are costly.
COSTLY_ORDER = 4
# A window lasts this share of the time so far, which bounds the time that a start runs on after its capture.
WINDOW_GROWTH = 0.25
# The hits in an attractor's cells that one look outside them takes back, so that passing through earns nothing.
MISS = 3
# The hash table of cells has 2 to this power slots, which take 4 MB.
SLOT_BITS = 21
# Tables have room for so many regions, or for a multiple by `WIDENING`, so that one more region compiles nothing.
LEAST_ROOM = 64
# The same for the regions of each member of a batch, where thousands of members pay for the room.
FEWEST_ENTRIES = 8
# In a batch each region has a hash table of its own, with so many slots for a cell. One cell in 200 then finds none.
SLOTS_FOR_A_CELL = 8

# Blocks and calls. These change the speed, and no result.

# Up to so many variables, formulas are written out in full and a wide block fits a CPU's first-level cache.
FEW_VARIABLES = 8
# The fastest lanes and blocks of a call on a CPU, by whether steps are adaptive and whether the variables are few.
CPU_LAYOUTS = {(True, True): (64, 128), (True, False): (64, 64), (False, True): (256, 128), (False, False): (128, 16)}
# The lanes that keep a GPU busy, and the blocks of them that wait on the device.
GPU_LANES, GPU_BLOCKS = 2**16, 16
# The values in a block of large states: on a CPU they stay in its second-level cache, and on a GPU they keep it busy.
VALUES_IN_CACHE, GPU_VALUES = 2**13, 2**22
# The values in one array that a call or a thread holds, which take 8 MB.
MOST_VALUES = 2**20
# A window holds about so many copies of each state, so it takes that many times fewer values.
WINDOW_COPIES = 4
# The fewest lanes in a block, which fill one vector register.
FEWEST_LANES = 4
# The ratio of one size of a block or a table to the next. Each size is compiled anew, so there are few.
WIDENING = 8
# When memory is short, blocks are divided by up to this number. A device that cannot hold those is of no use.
MOST_DIVISOR = 256
# The characters of a GPU plugin's error that are quoted. A longer quote would bury the remedy.
LONGEST_CAUSE = 300
# Each time that memory runs out, blocks become so many times smaller. Every new size is compiled, so there are few
# tries.
DIVISOR_GROWTH = 4
# A block is packed anew once only this share of its lanes runs, since two such blocks then nearly fit into one.
QUOTA = 0.55
# A block on a GPU is refilled once only this share of its lanes runs. Refilling sooner moves more states; later, more
# lanes idle.
REFILL_QUOTA = 0.75
# So many rounds of a kernel's loop cost about as much as calling it, so a call should do at least that many.
CALL_COST = 64
# The steps of a full call after which the host is in charge again, so that an interrupt is felt within seconds.
TURN = 1024
# The tasks in hand for each worker: enough to ride out a slow one, and few enough to bound the memory.
AHEAD = 3
# The orbits that are recorded or solved together. Few are ever wanted, and so many cost little more than one.
LANES = 32
# The rows that a call records of each of those orbits, and of an orbit that runs alone. They outweigh the call's cost.
ROWS, LONE_ROWS = 256, 2**14

# SciPy's LSODA

# After so many steps that gain no time LSODA has failed, and after so many of one size it is begun anew. It can keep
# to a fast rate that it has once estimated.
MOST_REPEATS = 256
# A rate that stands for NaN, which makes LSODA shorten its step. Its square does not overflow.
HUGE = 1e60
# With more variables, compiling the Jacobian to probe their scales takes far longer than the run.
MOST_PROBED = 20
# The share of the time by which a state is taken over a jump at which LSODA has stalled: a few dozen roundings.
HOP = 10 * SMALLEST_RTOL
# LSODA has no stages that could meet a hidden pulse within a step, so its longest step is so many times shorter.
STEPS_FOR_STAGES = 4
# The states at which a population must be seen to die out. At a single one, its rate might vanish by chance.
PROBED_STATES = 4

# Noise.

# The usual step, as a share of the fastest time scale. It leaves a bias of about 0.1% in a stationary variance.
NOISY_STEP = 0.1
# The steps after which a lane whose path has ended is refilled, and those in one call of XLA's kernel.
NOISY_BURST, NOISY_XLA_STEPS = 8, 256
