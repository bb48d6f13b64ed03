"""Angles that can all be turned together without changing the equations."""

from functools import lru_cache

import numpy as np

from jaxnsfd.models.constants import FEWEST_ROWS, KEPT_MODELS, SYMMETRY_ERROR
from jaxnsfd.models.model import Model, is_large, network_of, system_of
from jaxnsfd.models.probes import rates_at, rows_for
from jaxnsfd.models.space import sample_times, space_of


def _is_symmetry(model: Model, turned: np.ndarray) -> bool:
    """Whether turning these angles together changes no rate. Probing also sees what follows from an identity."""
    space, count, generator = space_of(model), max(FEWEST_ROWS, rows_for(model)), np.random.default_rng(0)
    states, times = space.low + space.scale * generator.random((count, len(turned))), sample_times(model, count)
    turns = generator.random((count, 1)) * space.period[turned].max() * turned
    before, after = rates_at(model, states, times), rates_at(model, states + turns, times)
    changes = space.difference(after - turns, before) if model.kind == "map" else after - before
    defined = np.isfinite(before)
    sizes = np.abs(np.where(defined, before, 0)).max(axis=0)
    return bool(defined.any(axis=0).all() and (np.abs(changes) <= SYMMETRY_ERROR * sizes)[defined].all())


@lru_cache(maxsize=KEPT_MODELS)
def references_of(model: Model) -> np.ndarray:
    """For each variable, the angle from which it is measured, or −1. Only a large model's angles are measured so."""
    return rotation_references(model) if is_large(model) else np.full(len(model.variables), -1)


def rotation_references(model: Model) -> np.ndarray:
    """For each variable, the first angle that rotates with it, or −1. The unjoined parts of a graph rotate apart."""
    system, period = system_of(model), space_of(model).period
    references = np.full(len(period), -1)
    items = np.arange(len(period)) // (system.width or system.nodes or 1)
    network = network_of(model)
    angles = (period > 0) & ~np.isin(items, list(network.in_events) if network else [])  # events are not probed
    for turned in (*((items == item) & angles for item in range(items[-1] + 1)), angles):
        turned = turned & (references < 0)
        if turned.any() and not np.ptp(period[turned]) and _is_symmetry(model, turned):
            nodes = np.resize(system.graph.firsts, len(period))[turned] if system.graph else 0
            references[turned] = turned.argmax() + nodes
    return references


def unturned(model: Model, states: np.ndarray) -> np.ndarray:
    """The states less any common rotation: each reference angle is 0, and the others lie within half a period."""
    references, space = references_of(model), space_of(model)
    if (references < 0).all():
        return states
    return np.where(references >= 0, space.difference(states, states[..., references]), states)


def gaps(model: Model, states: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The gaps between results of `unturned` as shares of the scale, after the rotation that brings them closest."""
    space, references = space_of(model), references_of(model)
    shares = space.difference(states, others) / space.scale
    if (turned := references == references.max()).any() and references.max() >= 0:
        own = shares if turned.all() else shares[..., turned]
        shares -= turned * (own.max(axis=-1, keepdims=True) + own.min(axis=-1, keepdims=True)) / 2
    return shares


def distances(model: Model, states: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.abs(gaps(model, states, others)).max(axis=-1)
