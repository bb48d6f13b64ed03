"""A stable equilibrium."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from jaxnsfd.attractors.constants import (
    LONGEST_IMPLICIT,
    NEAR,
    RATE_ERROR,
    SAME_ITERATE,
    STIFF_TIME_UNIT,
)
from jaxnsfd.attractors.end_states import EndStates
from jaxnsfd.attractors.floquet import agreed, logarithm
from jaxnsfd.attractors.known import KnownAttractor
from jaxnsfd.attractors.regions.capture import InEllipsoids
from jaxnsfd.attractors.regions.ellipsoids import clear_of, grow
from jaxnsfd.integrate.dynamics import Dynamics
from jaxnsfd.integrate.pool import side_by_side
from jaxnsfd.models.constants import FEW_ROUNDINGS
from jaxnsfd.models.space import Space
from jaxnsfd.stability.multipliers import step_jacobians
from jaxnsfd.stability.roots import Root, equilibrium_jacobians
from jaxnsfd.stability.spectra import exponential, spectral_radius
from jaxnsfd.tolerances import ACCURATE_RTOL, DIFFERENCE_STEP, ROUNDING, SAME_ROOT, TRIAL_RTOL


def _linearised(dynamics: Dynamics, root: Root) -> tuple[Dynamics, np.ndarray]:
    """The dynamics under which a root's surroundings are tried, and the Jacobian of one step of their dt."""
    if dynamics.control is None:
        states, dts = root.state[None], np.array([dynamics.dt])
        return dynamics, step_jacobians(dynamics.model, dynamics.method, states, dts, dynamics.either_sign)[0]
    # The unit of time is what a step can cover: part of the slowest decay, or for an explicit one the fastest.
    rates, (there, back) = np.abs(root.eigenvalues[~root.neutral]), dynamics.space.own_axes
    stiff = dynamics.method.scheme.stiff
    dt = dynamics.dt if not len(rates) else STIFF_TIME_UNIT / rates.min() if stiff else 1 / rates.max()
    # Where the model damps very weakly, a loose solver's own damping would pass for attraction.
    decay = -dt * root.eigenvalues[~root.neutral].real.max(initial=-np.inf)
    loose = dynamics.at(float(np.clip(RATE_ERROR * decay, ROUNDING, TRIAL_RTOL)))
    # Error control does not see a small gap, so steps are kept short enough to follow it.
    assert loose.control is not None
    control = loose.control._replace(longest=np.minimum(loose.control.longest, (LONGEST_IMPLICIT if stiff else 2) * dt))
    return replace(loose, dt=dt, control=control), there @ exponential(back @ root.jacobian @ there * dt) @ back


def _is_marginal(root: Root) -> bool:
    """Whether an eigenvalue is zero. A centre does not count, as a scheme's damping would pass for attraction."""
    return root.stability == "marginal" and not root.eigenvalues[root.neutral].imag.any()


def _may_attract(sample: EndStates, root: Root) -> bool:
    """Whether the root could be an attractor. If only the model's own count, it must be one of the model."""
    if not root.isolated or (sample.dynamics.method.scheme.positive and (root.state < 0).any()):
        return False
    return not sample.faithful or root.stability == "stable" or _is_marginal(root)


def _capture(dynamics: Dynamics, limit: int, root: Root) -> InEllipsoids | None:
    """The root's Lyapunov ellipsoid, or None unless it attracts under these dynamics.

    If a start cannot come measurably nearer in the `limit` of steps, no early stop could be checked. The ellipsoid then
    holds only the states that are at the root already.
    """
    marginal = _is_marginal(root)
    dynamics, jacobian = _linearised(dynamics, root)
    if (multiplier := spectral_radius(dynamics.space.reduced(jacobian))) > (
        1 + ACCURATE_RTOL if marginal else 1 - SAME_ITERATE
    ):
        return None
    if (grown := grow(dynamics, root.state, jacobian, 1, marginal)) is None:
        return None
    ellipsoid, tightness = grown
    if dynamics.control is not None and not marginal and multiplier**limit > 1 - RATE_ERROR:
        beside = root.state + NEAR * np.diag(dynamics.space.scale)
        ellipsoid = clear_of(dynamics.space, ellipsoid, beside)
    return InEllipsoids([ellipsoid], tightness)


@dataclass(eq=False, kw_only=True)
class StableEquilibrium(KnownAttractor):
    root: Root

    @classmethod
    def recognise(cls, sample: EndStates) -> list[Self]:
        def is_new(root: Root, known: Sequence[KnownAttractor]) -> bool:
            return not any(other.passes_through(sample.dynamics.space, root.state) for other in known)

        roots, found = [root for root in sample.roots if _may_attract(sample, root)], list[Self]()
        roots = [root for root in roots if is_new(root, sample.known)]
        for root, capture in zip(roots, side_by_side(partial(_capture, sample.dynamics, sample.steps), roots)):
            if capture and is_new(root, found):
                found.append(cls(root.state[None], root.state[None], capture, root=root))
        return found

    @property
    def kind(self) -> str:
        return "equilibrium"

    def is_spurious(self, dynamics: Dynamics) -> bool:
        return self.root.stability in ("saddle", "unstable")

    def _around(self, space: Space) -> np.ndarray:
        """The equilibrium, and a state just beside it on either side."""
        root = self.root
        blur = (SAME_ROOT * np.abs(root.state) + FEW_ROUNDINGS * space.scale) * np.random.default_rng(0).uniform(
            -1, 1, space.scale.shape
        )
        states = root.state + np.array([0 * blur, blur, -blur])
        return np.where(space.non_negative & (root.state == 0), np.abs(states), states)

    def jacobians_around(self, dynamics: Dynamics) -> np.ndarray:
        """The model's Jacobian at the equilibrium and on either side of it, which differ at a kink."""
        return equilibrium_jacobians(dynamics.model, self._around(dynamics.space))

    def slowest_rate(self, dynamics: Dynamics) -> float:
        """The rate from the eigenvalues. At a kink each side has its own, so the Jacobians beside it must agree."""
        model, space, root = dynamics.model, dynamics.space, self.root
        if root.neutral.any() or not root.smooth:
            return math.nan
        if root.on_switch is not None and dynamics.control is not None:
            return float(root.on_switch.real.max())
        states = self._around(space)
        if dynamics.control is not None:
            matrices = space.reduced(equilibrium_jacobians(model, states))
            return agreed(*np.linalg.eigvals(matrices).real.max(axis=1)) if np.isfinite(matrices).all() else math.nan
        matrices = step_jacobians(model, dynamics.method, states, np.full(3, dynamics.dt), dynamics.either_sign)
        radii = [spectral_radius(matrix) for matrix in space.reduced(matrices)]
        return -math.inf if max(radii) < DIFFERENCE_STEP else agreed(*map(logarithm, radii)) / dynamics.dt
