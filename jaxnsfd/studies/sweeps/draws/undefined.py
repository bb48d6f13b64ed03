"""The draws at which a model is undefined, which get no map."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from jaxnsfd.basins.batched_discovery import speeds_at
from jaxnsfd.basins.starts.region import posed
from jaxnsfd.errors import InputError
from jaxnsfd.models.model import Model, system_of
from jaxnsfd.studies.sweeps.draws.design import Design
from jaxnsfd.studies.sweeps.members import Values, frame_follows

NO_RATES = "its equations give no number there, as with the root of a negative value or a division by 0."


def undefined_draws(design: Design, given_at: Callable[[Values], Model]) -> dict[int, str]:
    """For each such draw, the reason: a box or a period that makes no sense, or equations that give no number."""
    reasons, model = dict[int, str](), None
    for draw, values in enumerate(design.values):
        try:
            model = given_at(tuple(values.tolist()))
        except InputError as error:
            reasons[draw] = str(error)
        if model and not frame_follows(model, design.names):
            break
    if model and model.box and not set(design.names) - (model.parameters.keys() - system_of(model).arrays.keys()):
        # A box that follows the parameters is another at each draw, and the maps will tell.
        speeds = (
            [] if frame_follows(model, design.names) else speeds_at(model, dict(zip(design.names, design.values.T)))
        )
        reasons |= dict.fromkeys(np.flatnonzero(np.isnan(speeds)).tolist(), NO_RATES)
    if len(reasons) == len(design.values):
        raise InputError(f"the model is undefined at every draw. At the first, {reasons[0]}")
    return reasons


def ranged_models(models: Sequence[Model]) -> list[Model]:
    """Those of some models with no box for which ranges can be chosen, with these ranges."""
    found = []
    for model in models:
        with suppress(InputError):
            found.append(posed(model, may_grow=True))
    return found or [posed(model, may_grow=True) for model in models]
