"""The labels of a sweep over two parameters, as one Zarr group that xarray opens."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.jobs.labels import array_options
from jaxnsfd.studies.constants import LABELS_AT_ONCE
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.maps.series import PLANE_STORE, new_store
from jaxnsfd.studies.maps.store import LABEL_MEANINGS, axis_names


def write_plane(
    folder: Path, job: Mapping[str, Any], axes: Mapping[str, Sequence[float]], runs: Sequence[Basins]
) -> None:
    """Stores the labels of all the maps. The starts are left out if they differ from map to map."""
    first, (rows, columns) = runs[0], map(len, axes.values())
    same = all((run.box, run.totals) == (first.box, first.totals) for run in runs)
    names = axis_names([*axes, *first.coordinates])
    dimensions = names if first.seed is None else [*names[:2], "sample"]
    with new_store(folder / PLANE_STORE, dict(job)) as group:
        for name, values in zip(names, [*axes.values(), *(first.coordinates.values() if same else ())]):
            along = [name if name in dimensions else "sample"]
            group.create_array(name, data=np.array(values), dimension_names=along, fill_value=np.nan)
        chunk = (1, int(np.clip(LABELS_AT_ONCE // first.starts, 1, columns)), *first.labels.shape)
        options = array_options((rows, columns, *first.labels.shape), chunk, first.labels.dtype)
        attributes: dict[str, Any] = LABEL_MEANINGS | (
            {"coordinates": " ".join(names[2:])} if same and first.seed is not None else {}
        )
        labels = group.create_array("label", dimension_names=dimensions, attributes=attributes, **options)
        for row in range(rows):
            labels[row] = np.stack([run.labels for run in runs[row * columns : (row + 1) * columns]])
