"""A model under a scheme at one step size or tolerance: the map that the kernels iterate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsfd.compiling.sharing import computed_once
from jaxnsfd.errors import InputError
from jaxnsfd.integrate.constants import ADAPTIVE_STEP_COST, BOUND, BURSTS, COSTLY_ORDER, MOST_VALUES, PRIME_BURSTS
from jaxnsfd.integrate.devices import Placed
from jaxnsfd.integrate.labels import members_of, table_of
from jaxnsfd.integrate.noise.shaking import Shaker
from jaxnsfd.models.model import Model, frame_of, is_large, places_of, system_of
from jaxnsfd.models.rates import typical_rate
from jaxnsfd.models.space import Space, space_of
from jaxnsfd.models.structure.zeros import undefined_below_zero
from jaxnsfd.models.switching.firing import fired_after_step, fired_at_start
from jaxnsfd.models.system import Equations
from jaxnsfd.models.vector import Scalar, Vector
from jaxnsfd.schemes import ITERATE, built, equations_for
from jaxnsfd.schemes.method import Method
from jaxnsfd.schemes.scheme import Scheme
from jaxnsfd.tolerances import ACCURATE_RTOL, TINY

TIME_UNIT = -2  # stands among the places of the members' parameters for each member's own unit of time


class Control(NamedTuple):
    """How adaptive steps are judged. The arrays have an entry for each variable."""

    rtol: Any
    atol: Any  # the absolute tolerance while a variable rises
    deep: Any  # the absolute tolerance while a variable falls
    floor: Any  # 0 for a variable that the equations keep non-negative, else −∞
    first: Any  # the size of the first step
    longest: Any
    far: Any  # a variable that is beyond this, and ever harder to follow, has diverged
    telling: Any  # a shorter step must move a state less, in proportion, to show that it is at an equilibrium

    def in_unit(self, unit: Any) -> "Control":
        return self._replace(first=self.first * unit, longest=self.longest * unit, telling=self.telling * unit)


@dataclass(frozen=True, eq=False)
class _Varied:
    """Reads like the array of the parameters, without a copy of it for each lane."""

    shared: Any
    own: dict[int, Any]

    def __len__(self) -> int:
        return len(self.shared)

    def __getitem__(self, place: int | slice) -> Any:
        return self.own[place] if isinstance(place, int) and place in self.own else self.shared[place]


class Numbers(NamedTuple):
    """All that a kernel takes as data, so that changing it compiles nothing."""

    values: Any  # of the parameters, then q
    size: Any  # Δt, or φ
    dt: Any
    stride: Any
    period: Any
    origin: Any
    scale: Any
    bound: Any  # beyond this a variable has diverged
    floor: Any  # below this it has gone negative
    control: Control | None
    members: Any = None  # by the places of some parameters, their values at each member or, in a block, in each lane
    own: Any = None  # in a block, each lane's `StepSizes` or `StepLimits`

    @property
    def far(self) -> Any:
        """For each variable, the size beyond which a state that is ever harder to follow has diverged."""
        assert self.control is not None
        return self.control.far

    def varied(self, places: Sequence[int], values: Any) -> "Numbers":
        """These numbers with a lane's own values for some of the parameters, and in its own unit of time."""
        own = dict(zip(places, values))
        return self.in_unit(own.pop(TIME_UNIT, None))._replace(values=_Varied(self.values, own))

    def in_unit(self, unit: Any) -> "Numbers":
        """These numbers with every time multiplied by a unit, if there is one."""
        if unit is None:
            return self
        return self._replace(
            size=self.size * unit, dt=self.dt * unit, control=self.control and self.control.in_unit(unit)
        )

    @property
    def timed(self) -> "Numbers":
        """The numbers of a block, with an entry for each lane in every time that differs between members."""
        return self.in_unit((self.members or {}).get(TIME_UNIT))

    def at_member(self, member: Any) -> "Numbers":
        """The numbers of one member of a batch, if there is a batch."""
        return self.varied(list(self.members), [x[member] for x in self.members.values()]) if self.members else self

    def applied(self, function: Callable[..., Any], members: Any, own: Any, *arguments: Any) -> Any:
        """Calls a function with the numbers of the lane that has these `members` and `own`."""
        numbers = self.varied(list(members), members.values()) if members else self
        return function(own.applied(numbers) if own else numbers, *arguments)

    def in_lanes(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Maps a function of one lane's numbers and arguments over a block. A single number is shared by all lanes."""
        arguments = self.members, self.own, *arguments
        axes = jax.tree.map(lambda x: 0 if jnp.ndim(x) else None, arguments)
        return computed_once(jax.vmap(partial(self.applied, function), axes))(*arguments)


class OneLane(Numbers):
    """The numbers of a block that is a single lane. Code that is traced with them becomes SIMD code."""

    def in_lanes(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.applied(function, self.members, self.own, *arguments)


class StepSizes(NamedTuple):
    """A lane's own fixed step."""

    dt: Any
    size: Any

    def applied(self, numbers: Numbers) -> Numbers:
        return numbers._replace(dt=self.dt, size=self.size)


class StepLimits(NamedTuple):
    """A lane's own limits on its adaptive steps."""

    longest: Any
    negligible: Any  # error control takes each variable to be at least this share of its scale

    def applied(self, numbers: Numbers) -> Numbers:
        control = numbers.control
        assert control is not None
        least = [self.negligible * control.rtol * scale for scale in numbers.scale]
        atol, deep = (list(map(jnp.maximum, given, least)) for given in (control.atol, control.deep))
        longest = jnp.minimum(control.longest, self.longest)
        return numbers._replace(control=control._replace(atol=atol, deep=deep, longest=longest))


@dataclass(frozen=True)
class Program:
    """All that a kernel is compiled for."""

    equations: Equations
    scheme: Scheme
    angles: tuple[bool, ...]
    adaptive: bool = False
    shaker: Shaker | None = None  # only for paths with noise

    def time_at(self, numbers: Numbers, index: Scalar) -> Scalar:
        is_read = self.equations.system.uses_time or (self.shaker and self.shaker.noise.uses_time)
        return index % numbers.stride * numbers.dt if is_read else 0.0

    def step(self, numbers: Numbers, state: Vector, index: Scalar) -> Vector:
        return self.advance(numbers, state, numbers.size, self.time_at(numbers, index), numbers.dt)

    def advance(self, numbers: Numbers, state: Vector, size: Scalar, time: Scalar, dt: Scalar) -> Vector:
        system = self.equations.system
        parameters = system.named(numbers.values)
        after = built(self.equations, self.scheme)(state, size, parameters, time)
        after = fired_after_step(system, state, after, parameters, time, dt)
        # A map need not be periodic in its angles, as x⁺ = x² + c (mod 1) is not.
        return self.wrapped(numbers, after) if self.scheme == ITERATE else after

    def begun(self, numbers: Numbers, start: Vector, time: Scalar) -> Vector:
        """The start, after the events that fire there."""
        return fired_at_start(self.equations.system, start, self.equations.system.named(numbers.values), time)

    @property
    def switched(self) -> bool:
        return self.adaptive and bool(self.equations.system.switching.switches or self.equations.system.events)

    def of_angles(self, numbers: Numbers, i: int, angle: Scalar, other: Scalar) -> Scalar:
        """Takes `angle` for the angles in item `i` of the state, and `other` for any other variables in that item."""
        system = self.equations.system
        return jnp.where(numbers.period[i] > 0, angle, other) if system.width and not system.graph else angle

    def wrapped(self, numbers: Numbers, state: Vector) -> Vector:
        period, origin = numbers.period, numbers.origin
        return Vector(
            self.of_angles(numbers, i, x - period[i] * jnp.floor((x - origin[i]) / period[i]), x) if angle else x
            for i, (x, angle) in enumerate(zip(state, self.angles))
        )

    def shortest(self, numbers: Numbers, gap: Vector) -> Vector:
        period = numbers.period
        return Vector(
            self.of_angles(numbers, i, x - period[i] * jnp.floor(x / period[i] + 0.5), x) if angle else x
            for i, (x, angle) in enumerate(zip(gap, self.angles))
        )


@dataclass(frozen=True, eq=False)
class Dynamics:
    model: Model
    method: Method
    dt: float  # divides the forcing period, if there is one; with `control`, only a unit of time
    either_sign: tuple[str, ...] = ()  # parameters whose sign differs between runs that share the kernels
    control: Control | None = None
    bounded: bool = False  # no start is expected to diverge
    pace: float | None = None  # if another solver has tried the capture regions: its time between two looks, or 0
    # The batch axis: some parameters' values at each member. A start has the number of its member in a last column.
    members: Mapping[str, np.ndarray] = field(default_factory=dict)
    absolute_time: bool = False  # whether time runs on, as in a trajectory, or is the phase of a periodic forcing
    shaker: Shaker | None = None  # only for paths with noise
    # Each member's unit of time, by which its steps are longer. `follow` takes and gives times in these units.
    units: np.ndarray | None = None

    def units_of(self, starts: np.ndarray) -> Any:
        """The unit of time of each start's member."""
        return 1.0 if self.units is None else self.units[members_of(starts)]

    def at_member(self, member: int) -> "Dynamics":
        """The dynamics of one member alone."""
        if not self.members:
            return self
        model = self.model.replace(parameters={name: float(values[member]) for name, values in self.members.items()})
        unit, control = 1.0 if self.units is None else float(self.units[member]), self.control
        own: dict[str, Any] = {"dt": self.dt * unit, "control": control and control.in_unit(unit)}
        return replace(self, model=model, members={}, units=None, **own)

    def at(self, rtol: float) -> "Dynamics":
        """These dynamics at another relative tolerance, with the absolute ones changed in proportion."""
        control = self.control
        assert control is not None
        atol, deep = (np.maximum(a * (rtol / control.rtol), TINY) for a in (control.atol, control.deep))
        return replace(self, control=control._replace(rtol=np.float64(rtol), atol=atol, deep=deep))

    @cached_property
    def space(self) -> Space:
        return space_of(self.model)

    @cached_property
    def forced(self) -> bool:
        """Whether states are compared only once in each period of a forcing."""
        return system_of(self.model).uses_time and not self.absolute_time

    @cached_property
    def stride(self) -> int:
        """Steps in one period of the forcing. States are compared only at its start."""
        return max(1, round((self.model.forcing_period or 0) / self.dt)) if self.forced else 1

    @cached_property
    def burst(self) -> int:
        """The steps between two looks at the capture regions."""
        costly = self.runs_freely or (self.control is None and self.method.scheme.order >= COSTLY_ORDER)
        if self.control is None and self.pace is None and not self.in_windows:
            return self.stride * (math.ceil(PRIME_BURSTS[costly] / self.stride) | 1)
        # Looking far more often would capture a start that only passes through some cells.
        steps = BURSTS[costly] * max(1, int((self.pace or 0) / (BURSTS[costly] * self.dt)))
        return self.stride * math.ceil(steps / self.stride)

    @property
    def rtol(self) -> float:
        """The relative tolerance, which is 0 for fixed steps."""
        return 0.0 if self.control is None else float(self.control.rtol)

    @property
    def kept(self) -> np.ndarray:
        """For each variable, whether error control keeps it from going negative."""
        return np.zeros(len(self.space.scale), bool) if self.control is None else self.control.floor == 0

    @cached_property
    def step_cost_ratio(self) -> int:
        """Limits on steps are divided by this, since an adaptive step goes further and costs more."""
        return ADAPTIVE_STEP_COST if self.control is not None else 1

    @cached_property
    def runs_freely(self) -> bool:
        """Whether a step is whatever error control makes it. Otherwise steps count time, in units of dt."""
        return self.control is not None and not self.forced

    @cached_property
    def program(self) -> Program:
        width = system_of(self.model).width or 1
        angles = tuple(bool(period.any()) for period in self.space.period.reshape(-1, width))
        scheme, equations = self.method.scheme, equations_for(self.model, self.method.scheme, self.either_sign)
        if self.kept.any():
            floored = np.flatnonzero((self.kept & undefined_below_zero(self.model)).reshape(-1, width).all(axis=1))
            equations = replace(equations, floored=frozenset(floored.tolist()))
        if self.shaker:
            equations = replace(equations, floored=self.shaker.kept)
        return Program(equations, scheme, angles, self.control is not None, self.shaker)

    @cached_property
    def placed(self) -> Placed:
        return Placed(self.numbers)

    @cached_property
    def in_windows(self) -> bool:
        """Whether starts are labelled between windows of time, on the host, and not by regions in the kernel."""
        return is_large(self.model) or bool(frame_of(self.model).outcomes)

    @property
    def is_small(self) -> bool:
        """Whether it has few variables, and one set of parameter values."""
        return not (is_large(self.model) or self.members)

    @cached_property
    def pulse(self) -> float:
        """The time in which the fastest motion in the box turns by one radian."""
        return 1.0 if self.model.kind == "map" else 1 / typical_rate(self.model)

    @cached_property
    def bound(self) -> np.ndarray:
        space = self.space
        return np.where(space.period > 0, np.inf, BOUND * np.max([space.scale, -space.low, space.high], axis=0))

    @cached_property
    def numbers(self) -> Numbers:
        space, dt = self.space, np.float64(self.dt)
        width, signs = system_of(self.model).width, np.where(space.non_negative, 0, -np.inf)
        by_variable = space.period, space.origin, space.scale, self.bound, signs, self.control
        if width:  # a row for each item of the state
            by_variable = jax.tree.map(lambda x: x.reshape(-1, width) if np.ndim(x) else x, by_variable)
        size = np.float64(self.method.size(self.dt))
        stride = np.int64(np.iinfo(np.int64).max if self.absolute_time else self.stride)
        numbers, members = Numbers(self.method.values(self.model), size, dt, stride, *by_variable), self.members
        tables = {
            place: table_of(values, ()) for place, values in zip(places_of(self.model, members), members.values())
        }
        if self.units is not None:
            tables[TIME_UNIT] = table_of(self.units, ())
        return numbers._replace(members=tables or None)


def fitted_step(model: Model, dt: float) -> float:
    """The largest step up to `dt` that divides the forcing period."""
    if not system_of(model).uses_time:
        return dt
    if (period := model.forcing_period) is None:
        raise InputError(
            "the equations use t, but the model has no forcing_period, nor events with a common period. "
            "Basins need a change that levels off, or else periodic forcing: "
            'put forcing_period = "2*pi", or whatever the period is, at the top of the file.'
        )
    if model.kind == "map" and period != round(period):
        raise InputError(f"a map's forcing_period is a whole number of steps, not {period:g}.")
    if period / dt > MOST_VALUES:
        raise InputError(f"dt = {dt:g} cuts the forcing period into over {MOST_VALUES:,} steps. Use a larger dt.")
    return period / max(1, math.ceil(period / dt * (1 - ACCURATE_RTOL)))
