"""The labels of a sweep over two parameters or over draws, as one Zarr group that xarray opens."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxnsfd.attractors.matching import renumbered
from jaxnsfd.jobs.labels import array_options
from jaxnsfd.studies.constants import LABELS_AT_ONCE
from jaxnsfd.studies.maps.result import Basins
from jaxnsfd.studies.maps.series import PLANE_STORE, new_store
from jaxnsfd.studies.maps.store import LABEL_MEANINGS, axis_names
from jaxnsfd.studies.sweeps.draws.record import DrawSweep
from jaxnsfd.studies.sweeps.maps import Maps

OF_DRAWS = ["draw", "attractors", "attractor", "share"]  # the names in a store of draws that are not the user's


def _put(group: Any, name: str, values: Any, *dimensions: str, **attributes: Any) -> None:
    values = np.asarray(values)
    fill = np.nan if values.dtype.kind == "f" else -1
    group.create_array(name, data=values, dimension_names=dimensions, fill_value=fill, attributes=attributes)


def _write_labels(
    group: Any,
    leading: Mapping[str, int],
    names: Sequence[str],
    first: Basins,
    same: bool,
    labels_at: Callable[[int], np.ndarray],
    coordinates: Sequence[str] = (),
) -> None:
    """Stores the maps along some leading axes. The starts, with these `names`, are kept if the `same` in all."""
    for name, values in zip(names, first.coordinates.values() if same else ()):
        _put(group, name, values, name if first.seed is None else "sample")
    *outer, columns = leading.values()
    size = int(np.clip(LABELS_AT_ONCE // first.starts, 1, columns))
    options = array_options(
        (*outer, columns, *first.labels.shape), (*[1] * len(outer), size, *first.labels.shape), first.labels.dtype
    )
    coordinates = [*coordinates, *(names if same and first.seed is not None else ())]
    attributes: dict[str, Any] = LABEL_MEANINGS | ({"coordinates": " ".join(coordinates)} if coordinates else {})
    dimensions = [*leading, *(names if first.seed is None else ["sample"])]
    labels = group.create_array("label", dimension_names=dimensions, attributes=attributes, **options)
    for row, place in enumerate(np.ndindex(*outer)):
        for begin in range(0, columns, size):
            some = range(row * columns + begin, row * columns + min(begin + size, columns))
            labels[(*place, slice(begin, begin + size))] = np.stack(list(map(labels_at, some)))


def write_plane(
    folder: Path, job: Mapping[str, Any], axes: Mapping[str, Sequence[float]], runs: Sequence[Basins]
) -> None:
    first, names = runs[0], axis_names([*axes, *runs[0].coordinates])
    same = all((run.box, run.totals) == (first.box, first.totals) for run in runs)
    with new_store(folder / PLANE_STORE, dict(job)) as group:
        for name, values in zip(names, axes.values()):
            _put(group, name, values, name)
        _write_labels(
            group, dict(zip(names, map(len, axes.values()))), names[2:], first, same, lambda n: runs[n].labels
        )


def write_draws(folder: Path, job: Mapping[str, Any], sweep: DrawSweep, maps: Maps) -> None:
    """Beside the labels it has each draw's values, its number of attractors, and the shares of the matched ones."""
    first, count = maps.first, len(sweep.parameters)
    names = axis_names([*OF_DRAWS, *sweep.parameters, *first.coordinates])[len(OF_DRAWS) :]

    def labels_at(draw: int) -> np.ndarray:
        return renumbered(maps.labels_at(draw), maps.names_at(draw), first.labels.dtype)

    with new_store(folder / PLANE_STORE, dict(job)) as group:
        for name, values in zip(names, sweep.values.T):
            _put(group, name, values, "draw")
        _put(group, "attractors", sweep.counts, "draw", coordinates=" ".join(names[:count]))
        if sweep.shares:
            _put(
                group,
                "attractor",
                [share.label for share in sweep.shares],
                "attractor",
                names=[x.name for x in sweep.shares],
            )
            _put(group, "share", np.column_stack([share.by_draw for share in sweep.shares]), "draw", "attractor")
        _write_labels(
            group, {"draw": len(maps)}, names[count:], first, maps.have_same_starts(), labels_at, names[:count]
        )
