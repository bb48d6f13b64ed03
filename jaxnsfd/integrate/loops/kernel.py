"""The loop that runs a block of starts in bursts, until most of them have finished."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnsfd.integrate.constants import FEW_VARIABLES, STILL_IN_A_BURST
from jaxnsfd.integrate.dynamics import Numbers, Program
from jaxnsfd.integrate.labels import RUNNING, UNDECIDED, any_of, select
from jaxnsfd.integrate.loops.endings import has_overflowed, if_lost, reach_of
from jaxnsfd.integrate.propagator import Propagator
from jaxnsfd.integrate.regions.cells import CellTables, look_at_cells
from jaxnsfd.integrate.regions.lookup import Ellipsoids, ellipsoid_labels
from jaxnsfd.models.vector import Vector

Tables = tuple[Ellipsoids, CellTables | None]


class Lanes(NamedTuple):
    state: Any
    label: Any
    age: Any  # in bursts
    negative: Any  # only if it is watched
    trail: Any  # only if there are cells
    clock: Any = None  # only for adaptive steps
    member: Any = None  # only in a sweep


class Limits(NamedTuple):
    repeats: Any  # scans in a burst, or the most attempts at an adaptive step
    budget: Any  # bursts after which a start is undecided
    turn: Any  # bursts after which a block goes back to the host
    quota: Any  # a block also goes back once this few of its lanes run
    rests: Any  # whether a start stops at an equilibrium that lies outside every region
    blocks: Any  # in use
    patience: Any = 0  # bursts before the quota counts, since going back has its cost too
    chained: Any = 0  # if so, each block goes on from the one before, so that they record orbits
    spare: Any = 0  # further attempts that a lane may make to leave a switch on which an event has just fired


Burst = Callable[[Numbers, Tables, Limits, Lanes], Lanes]


def below_floor(numbers: Numbers, state: Vector) -> jax.Array:
    return any_of(x < numbers.floor[i] for i, x in enumerate(state))


def beyond_bound(numbers: Numbers, state: Vector) -> jax.Array:
    return any_of(jnp.abs(x) > numbers.bound[i] for i, x in enumerate(state))


def _guarded(program: Program, numbers: Numbers, state: Vector, following: Vector) -> Vector:
    """Holds a state once it is out of bounds, before overflow can turn a divergence into NaN."""
    reach = reach_of(program, state, numbers.bound)
    following = Vector(jnp.where(has_overflowed(jnp.isnan(x), reach), jnp.inf, x) for x in following)
    return select(reach <= 1, following, state)


def look(
    program: Program,
    numbers: Numbers,
    tables: Tables,
    lanes: Lanes,
    state: Vector,
    moving: jax.Array,
    rests: Any,
    stride: Any = None,
) -> tuple[jax.Array, Any]:
    """Looks up the capture regions for lanes that have reached `state`. Gives each lane's label and its trail."""
    trail, (ellipsoids, cells) = lanes.trail, tables
    captured = ellipsoid_labels(program, numbers, ellipsoids, state, lanes.member)
    if cells is not None:
        earned, trail = look_at_cells(program, numbers, cells, lanes.state, state, moving, trail, stride, lanes.member)
        captured = jnp.where(captured == RUNNING, earned, captured)
    return jnp.where((captured == RUNNING) & ~moving & (rests > 0), UNDECIDED, captured), trail


def has_moved(program: Program, numbers: Numbers, before: Vector, state: Vector) -> jax.Array:
    gap = program.shortest(numbers, state - before)
    return any_of(
        jnp.abs(gap[i]) > STILL_IN_A_BURST * jnp.minimum(jnp.abs(x), numbers.scale[i]) for i, x in enumerate(state)
    )


def of_members(numbers: Numbers, member: Any) -> Numbers:
    """The numbers of lanes that each belong to a member of a sweep, if they do."""
    if member is None:
        return numbers
    return numbers._replace(members=jax.tree.map(lambda x: x.at[member].get(mode="promise_in_bounds"), numbers.members))


def after_burst(burst: Burst, numbers: Numbers, tables: Tables, limits: Limits, lanes: Lanes) -> Lanes:
    """The lanes after one burst. Those that have a label stay as they are."""
    after = burst(numbers, tables, limits, lanes)
    label = jnp.where((after.label == RUNNING) & (after.age >= limits.budget), UNDECIDED, after.label)
    label = if_lost(jnp, label, any_of(map(jnp.isnan, after.state)), beyond_bound(numbers, after.state))
    return select(lanes.label == RUNNING, after._replace(label=label, member=lanes.member), lanes)


def run_block(burst: Burst, numbers: Numbers, tables: Tables, limits: Limits, lanes: Lanes) -> tuple[Lanes, jax.Array]:
    """Repeats the burst up to the limits. Gives how often, too."""
    numbers = of_members(numbers, lanes.member)

    def repeat(carry: tuple[Lanes, jax.Array]) -> tuple[Lanes, jax.Array]:
        return after_burst(burst, numbers, tables, limits, carry[0]), carry[1] + 1

    def busy(carry: tuple[Lanes, jax.Array]) -> jax.Array:
        lanes, count = carry
        quota = jnp.where(count < limits.patience, 0, limits.quota)
        return ((lanes.label == RUNNING).sum(dtype=jnp.int32) > quota) & (count < limits.turn)

    return jax.lax.while_loop(busy, repeat, (lanes, jnp.int32(0)))


def fixed_burst(propagator: Propagator, length: int, watch: bool) -> Burst:
    """A burst is `repeats` scans of `length` steps. With `watch`, every step is checked for sign and overflow."""
    program = propagator.program
    # Unrolling saves copying the state after each step; for long steps it only slows the compiler.
    unroll = 2 if length > 1 and program.scheme.order <= 1 and len(program.angles) <= FEW_VARIABLES else 1

    def burst(numbers: Numbers, tables: Tables, limits: Limits, lanes: Lanes) -> Lanes:
        def step(carry: tuple[Vector, Any], index: jax.Array) -> tuple[tuple[Vector, Any], None]:
            state, negative = carry
            following = numbers.in_lanes(program.step, state, index)
            if watch:
                return (_guarded(program, numbers, state, following), negative | below_floor(numbers, state)), None
            return (following, negative), None

        def scan(repeat: jax.Array, carry: tuple[Vector, Any]) -> tuple[Vector, Any]:
            indices = repeat * length + jnp.arange(length) if program.equations.system.uses_time else None
            return jax.lax.scan(step, carry, indices, length=length, unroll=unroll)[0]

        state, negative = jax.lax.fori_loop(0, limits.repeats, scan, (lanes.state, lanes.negative))
        if watch:
            negative |= below_floor(numbers, state)
        state = program.wrapped(numbers, state)
        moving = has_moved(program, numbers, lanes.state, state)
        label, trail = look(program, numbers, tables, lanes, state, moving, limits.rests)
        return Lanes(state, label, lanes.age + 1, negative, trail)

    return burst
