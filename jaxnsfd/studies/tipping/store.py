"""The chances over a grid of starts, as one Zarr group that xarray opens."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.jobs.folder import writing
from jaxnsfd.studies.maps.series import TIPPING_STORE, new_store
from jaxnsfd.studies.maps.store import axis_names
from jaxnsfd.studies.tipping.direct import LOST, WAITING, mean_times
from jaxnsfd.studies.tipping.record import Tipping


def write_chances(folder: Path, job: Mapping[str, Any], result: Tipping, sums: np.ndarray) -> None:
    path, shape = folder / TIPPING_STORE, tuple(map(len, result.coordinates.values()))
    others = {
        "mean_time": np.where(sums[:, WAITING] > 0, np.nan, mean_times(sums)[0]),
        "not_arrived": sums[:, WAITING] / result.paths,
        "diverged": sums[:, LOST] / result.paths,
    }
    axes = axis_names(["target", "probability", *others, *result.coordinates])[2 + len(others) :]
    arrays = {"probability": ([*axes, "target"], result.probability)}
    arrays |= {name: (axes, values.reshape(shape)) for name, values in others.items()}
    arrays |= {axis: ([axis], values) for axis, values in zip(axes, result.coordinates.values())}
    with writing(path), new_store(path, {**job, "summary": result.summary()}) as group:
        for name, (along, values) in arrays.items():
            group.create_array(name, data=np.asarray(values), dimension_names=along, fill_value=np.nan)
