"""The targets of a study: the user's conditions, or else the attractors of the model without its noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxnsfd.attractors.distance import thinned
from jaxnsfd.basins.starts.layout import starts_for
from jaxnsfd.basins.starts.region import posed, searchable
from jaxnsfd.errors import InputError
from jaxnsfd.integrate.noise.dynamics import for_paths, usual_step
from jaxnsfd.integrate.noise.targets import Targets, balls, conditions
from jaxnsfd.models.model import Model, node_variables, system_of, without_noise, without_outcomes
from jaxnsfd.models.space import space_of
from jaxnsfd.models.switching.lasting import lasting
from jaxnsfd.quiet import quietly
from jaxnsfd.studies.ensemble import run_ensemble
from jaxnsfd.studies.maps.mapping import map_basins
from jaxnsfd.studies.tipping import constants
from jaxnsfd.studies.tipping.record import Target


class Goals(NamedTuple):
    targets: Targets
    sizes: Any  # for each ball its centres and its radius, and then the weights of the variables
    records: list[Target]
    notes: tuple[str, ...] = ()


def given_goals(model: Model, texts: Sequence[str]) -> Goals:
    targets = conditions(system_of(for_paths(model)), tuple(map(str, texts)))
    return Goals(targets, (), [Target(str(text)) for text in texts])


def attractor_goals(model: Model, start: np.ndarray | None) -> Goals:
    """A neighbourhood of each attractor, but for the one at which the `start` would end."""
    advice = f'Name a target with --to, as in --to "{(node_variables(model) or model.variables)[0]} > 1".'
    if lasting(model)[1] is not None:
        raise InputError(f"the equations change for a time, so the attractors do not stay in place. {advice}")
    plain = searchable(without_outcomes(without_noise(model)))
    with quietly():
        samples = starts_for(boxed := posed(plain), None, constants.SAMPLES)
        states = samples.states([np.arange(samples.count)])
        states = np.vstack([states[~np.isnan(states).any(axis=1)], *([] if start is None else [start])])
        basins = map_basins(plain, starts=states, hold_totals=not plain.box, progress=False)
    space, labels, attractors = space_of(boxed), np.asarray(basins.labels), basins.attractors
    others = [x for x in attractors if start is None or x.label != labels[-1]]
    if len(attractors) < 2:
        raise InputError(f"the model has {'one' if attractors else 'no'} attractor, so no other to tip to. {advice}")
    centres = {x.label: thinned(x.outline, constants.MOST_CENTRES) for x in attractors}

    def distances(rows: np.ndarray, label: int) -> np.ndarray:
        return np.min([np.linalg.norm(space.difference(rows, x) / space.scale, axis=1) for x in centres[label]], axis=0)

    sizes, records = [], []
    for attractor in others:
        own = np.repeat(attractor.state[None], constants.FEWEST_PATHS, axis=0)
        own = np.where(space.non_negative, own.clip(0), own)
        shaken = run_ensemble(model, own, usual_step(model, own), steps=constants.SPREADING_STEPS, seed=0).states[:, 0]
        spread = np.median(np.nan_to_num(distances(shaken, attractor.label), nan=np.inf))
        rest = np.concatenate([x for label, x in centres.items() if label != attractor.label])
        nearest, edge = (distances(x, attractor.label).min() for x in (rest, states[labels != attractor.label]))
        radius = min(max(constants.NEAR_SHARE * nearest, spread), constants.BASIN_SHARE * min(edge, nearest))
        sizes.append((centres[attractor.label], np.float64(radius)))
        records.append(Target(None, attractor.kind, attractor.state, float(radius)))
    radii = " or ".join(dict.fromkeys(f"{x.radius:.2g}" for x in records))
    note = f"An attractor counts as reached within {radii} of it, in units of the box. --to sets other targets."
    return Goals(balls(len(others)), (*sizes, 1 / space.scale), records, (note,))
