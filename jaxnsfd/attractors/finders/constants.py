"""The tuned numbers of the attractor finders. Steps are fixed steps; an adaptive one counts as several."""

# No table or picture tells more attractors apart, and an infinite lattice of them must not hold a job for ever.
MOST_ATTRACTORS = 2000
# Attractors that get a costly capture region: lattice cells, which every start looks up, or a widened ball.
MOST_COSTLY = 64
# Steps before the first look at the starts that still move. Most starts of most models have arrived by then.
FIRST_HORIZON = 2048
# Each wait is so many times as long as the last, so all the earlier ones together cost a third of the last.
HORIZON_GROWTH = 4
# States that are followed or examined together. A basin with 2% of the starts is missed by so many once in 170 times.
SAMPLE = 256
# States that stand for a larger group, such as those at one member or those along one orbit.
FEW = 32
# The fewest that do so where each is costly.
HANDFUL = 8
# Long orbits that are examined in vain, and equilibria on a line that are examined, before the starts run further.
ATTEMPTS = 3
# Periods of a forcing in the shortest long orbit, which then has enough points for its statistics.
FEWEST_PERIODS = 512
# Steps in the longest orbit that is recorded, and values that are examined at once. Both bound the memory.
LONGEST_ORBIT, MOST_VALUES = 2**18, 2**16
# The most steps that a start gets beyond the usual limit, to reach a weakly attracting cycle. They last a second.
LONGEST_APPROACH = 2**21
# Steps for which the unstable manifolds of saddles are first followed. Adaptive ones need about a hundred.
BRANCH_STEPS = 256
# The attractors with cells in one batch, whose tables take up to a megabyte each. Further members wait for another.
MOST_IN_CELLS = 320
# The radius of a strict ellipsoid at a member, as a share of the wide one's.
STRICT_SHARE = 1e-3
# Averages over another solver's steps have another error of quadrature. They may lie so many radii from the nearest
# attractor's; twice the radius has been seen on a power grid.
OTHER_STEPS = 3
# Another solver has arrived at an equilibrium only within this share of the scale, however wide the strict region is.
ARRIVED = 0.05
# The steps for whose time an outcome's condition must hold. Its check asks for one more round of waiting.
LASTING = FIRST_HORIZON // HORIZON_GROWTH
# Chaos is told from a transient only after the first round of waiting, and a torus from weak chaos after the third.
CHAOS_STEPS, TORUS_STEPS = 2 * FIRST_HORIZON, HORIZON_GROWTH**2 * FIRST_HORIZON
