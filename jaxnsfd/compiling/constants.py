"""The tuned numbers of compiling, each with its reason. They change the speed and the memory, and no result."""

# The most bytes in the folder of compiled code. The files that were used longest ago make room.
MOST_BYTES = 2**28
# A program of more operations than this gets XLA's older code generator. The newer needs 40 kB more memory for each.
LARGE_PROGRAM = 20000
# The operations that cost as much as starting a kernel and storing its result. A cheaper value is computed again.
KERNEL_COST = 6
# The rough cost of each primitive, in additions. The last ones do not vectorise.
COSTS = {"convert_element_type": 0, "broadcast_in_dim": 0, "div": 3, "sqrt": 3}
COSTS |= dict.fromkeys(("exp", "expm1", "log", "log1p", "tanh", "logistic"), 20)
COSTS |= dict.fromkeys(("pow", "sin", "cos", "tan", "atan2"), 150)

# SIMD code

# An array of up to so many elements lives in registers, and loops over it are written out.
MOST_UNROLLED = 8
# With more multiplications than this in one product of matrices, XLA's library routine is the quicker.
MOST_PRODUCTS = 2**18
# The registers of lanes that run together, by the most operations of a program. More of them hide the time that one
# operation waits for another, but take that much longer to compile.
WIDTHS = ((300, 4), (2500, 2), (float("inf"), 1))
# The lanes that are busy are bits of one signed word.
MOST_LANES = 32
# A program on arrays counts as so many times shorter, since each of its loops has few values in registers. That holds
# while the arrays are short enough to stay in the second-level cache.
LOOPED, MOST_IN_CACHE = 8, 1024
# The most bytes of scratch memory for one call. XLA compiles what needs more.
MOST_SCRATCH = 2**26
# A module of more lines than this gets LLVM's quick register allocator, whose time grows only in step with its size.
LONG_MODULE = 200_000
# The time after which a kernel returns to the host, so that an interrupt is felt at once.
SECONDS_A_TURN = 0.05
