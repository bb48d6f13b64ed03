"""Pictures of tipping: the survival curve, some paths, and the chances over a grid."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxnsfd.errors import InputError, quoted
from jaxnsfd.plots.style import LINE_COLOURS, LINE_STYLES, literal, new_figure, without_tex
from jaxnsfd.studies.tipping.record import CriticalValues, Tipping
from jaxnsfd.tolerances import TINY

MOST_MAPS, COLUMNS = 6, 3
BOUNDARY = "boundary without noise"


def _colour(number: int) -> str:
    return LINE_COLOURS[number % len(LINE_COLOURS)]


def _telling(paths: list[np.ndarray]) -> int:
    """The variable that moves most from the start to the ends, beside its usual move in between."""
    finite = [path[np.isfinite(path).all(axis=1), 1:] for path in paths]
    moves = np.mean(
        [np.abs(x[-1] - x[0]) / (np.median(np.abs(x - x[0]), axis=0) + np.ptp(x, axis=0) + TINY) for x in finite],
        axis=0,
    )
    return int(moves.argmax())


def _survival(result: Tipping, ax: Axes) -> None:
    if result.survival is not None:
        ax.plot(*result.survival.T, color=_colour(0), label="paths")
    elif result.mean_time:
        times = np.linspace(0, 5 * result.mean_time, 101)
        ax.plot(times, np.exp(-times / result.mean_time), color=_colour(0), label="exponential, with the mean time")
    if result.mean_time:
        ax.axvline(
            result.mean_time, color="black", linestyle="--", linewidth=1, label=f"mean time {result.mean_time:.4g}"
        )
    ax.set(xlabel="t", ylabel="share of paths still under way", xlim=(0, None), ylim=(0, 1.02))
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.legend()


def _paths(result: Tipping, ax: Axes) -> None:
    column = _telling(list(result.examples))
    for number, path in enumerate(result.examples):
        ax.plot(path[:, 0], path[:, 1 + column], color=_colour(number), linewidth=0.7)
        ax.plot(*path[-1, [0, 1 + column]], "o", color=_colour(number), markeredgecolor="black", zorder=3)
    title = "some paths, each until it ends" if result.survival is not None else "some paths, while they wait"
    ax.set(xlabel="t", ylabel=literal(result.variables[column]), title=title)


def _line_of_chances(result: Tipping, ax: Axes) -> None:
    assert result.probability is not None
    ((name, values),) = result.coordinates.items()
    for number, (target, chances) in enumerate(zip(result.targets, result.probability.T)):
        ax.plot(
            values,
            chances,
            color=_colour(number),
            linestyle=LINE_STYLES[number % len(LINE_STYLES)],
            label=literal(target.name, 40),
        )
    if result.basins is not None:
        places, labels = result.basins.coordinates[name], np.asarray(result.basins.labels)
        if len(edges := (places[1:] + places[:-1])[labels[1:] != labels[:-1]] / 2):
            ax.vlines(edges, 0, 1, color="black", linewidth=1, label=BOUNDARY)
    ax.set(xlabel=literal(name), ylabel="chance of reaching it first", ylim=(-0.02, 1.02))
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1))


def _middle(array: np.ndarray) -> np.ndarray:
    """The plane of the first two axes, at the middle of any others."""
    return array[(slice(None), slice(None), *(size // 2 for size in array.shape[2:]))].T


def _plane_of_chances(result: Tipping, figure: Figure | SubFigure, axes: list[Axes]) -> None:
    assert result.probability is not None
    (across, xs), (up, ys), *others = result.coordinates.items()
    cut = "".join(f", {name} = {values[len(values) // 2]:.3g}" for name, values in others)
    for number, (target, ax) in enumerate(zip(result.targets, axes)):
        mesh = ax.pcolormesh(
            xs, ys, _middle(result.probability[..., number]), vmin=0, vmax=1, cmap="cividis", rasterized=True
        )
        ax.set(xlabel=literal(across), ylabel=literal(up), title=literal(target.name + cut, 40))
        if (
            result.basins is not None
            and len(kinds := np.unique(labels := _middle(np.asarray(result.basins.labels)))) > 1
        ):
            places = [result.basins.coordinates[name] for name in (across, up)]
            for label in kinds:
                ax.contour(*places, labels == label, [0.5], colors="#D55E00", linewidths=1.2)
            if not number:
                figure.legend(handles=ax.plot([], [], color="#D55E00", label=BOUNDARY), loc="outside lower center")
    for ax in axes[len(result.targets) :]:
        ax.set_visible(False)
    figure.colorbar(mesh, ax=axes, label="chance of reaching it first")


def _beside_critical(result: CriticalValues, ax: Axes) -> None:
    paths = list(result.examples.values())
    rows = min(map(len, paths))
    column = int(np.argmax(np.ptp([x[rows - 1, 1:] for x in paths], axis=0) / (np.ptp(paths[0][:, 1:], axis=0) + TINY)))
    for number, (value, path) in enumerate(result.examples.items()):
        style: dict[str, Any] = {"color": _colour(number), "linestyle": LINE_STYLES[number % len(LINE_STYLES)]}
        ax.plot(path[:, 0], path[:, 1 + column], **style, label=literal(f"{result.parameter} = {value:.7g}"))
    longest = [
        x[:, 1 + column]
        for x in paths
        if x[-1, 0] >= max(path[-1, 0] for path in paths) / 1.2 and len(x) == max(map(len, paths))
    ]
    if (
        len(longest) < len(paths) and longest and (width := np.ptp(np.concatenate(longest)))
    ):  # a path that blows up must not flatten the others
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, np.concatenate(longest).min() - width), min(high, np.concatenate(longest).max() + width))
    found = ", ".join(f"{x.value:.6g}" for x in result.critical) or "none"
    ax.set(xlabel="t", ylabel=literal(result.variables[column]), title=literal(f"critical {result.parameter}: {found}"))
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1))


def _layout(result: Tipping | CriticalValues) -> tuple[float, float, int, int]:
    """The width and height of the figure, and its rows and columns of panels."""
    if isinstance(result, CriticalValues) or len(result.coordinates) == 1:
        return 8, 4, 1, 1
    if not result.coordinates:
        return 10, 4, 1, 2
    count = min(len(result.targets), MOST_MAPS)
    rows, columns = -(-count // COLUMNS), min(count, COLUMNS)
    return 1.2 + 4 * columns, 0.8 + 3.8 * rows, rows, columns


def _drawn(result: Tipping | CriticalValues, figure: Figure, axes: list[Axes]) -> Figure:
    if isinstance(result, CriticalValues):
        _beside_critical(result, axes[0])
    elif len(result.coordinates) > 1:
        _plane_of_chances(result, figure, axes)
    elif result.coordinates:
        _line_of_chances(result, axes[0])
    else:
        _survival(result, axes[0])
        _paths(result, axes[1])
    figure.suptitle(literal(result.model))
    return figure


def tipping_figure(result: Tipping | CriticalValues) -> Figure:
    return _drawn(result, *new_figure(*_layout(result)))


@without_tex
def plot_tipping(result: Tipping | CriticalValues) -> Figure:
    """Draws a result of `tipping` or of `find_critical_values` in a new figure."""
    from matplotlib import pyplot

    if not isinstance(result, Tipping | CriticalValues):
        raise InputError(f"expected a result of tipping or find_critical_values, not {quoted(result)}.")
    width, height, *shape = _layout(result)
    figure, axes = pyplot.subplots(*shape, figsize=(width, height), layout="constrained", squeeze=False)
    return _drawn(result, figure, list(axes.ravel()))
