"""The picture of a sweep over two parameters: which attractors coexist where, their shares, and where they lie."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxnsfd.plots.bifurcations import draw_curves, legend_beside
from jaxnsfd.plots.style import COLOURS, colour_of, literal
from jaxnsfd.studies.sweeps.records import PlaneSweep, regime_text
from jaxnsfd.telling import spread, telling

MOST_REGIMES, MOST_LABELS = len(COLOURS), 4  # that get a colour, and a column of panels
RARE = "#FFFFFF"


def scale_for(values: np.ndarray) -> str:
    """The scale of an axis: logarithmic if its ascending values span a decade, and are more even that way."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return "linear"
    plain, logarithmic = (gaps.max() / gaps.mean() for gaps in (np.diff(values), np.diff(np.log(values))))
    return "log" if logarithmic < plain else "linear"


def edges_around(values: np.ndarray) -> np.ndarray:
    """The edges of a cell for each of these ascending values."""
    return np.exp(_halfway(np.log(values))) if scale_for(values) == "log" else _halfway(values)


def _halfway(values: np.ndarray) -> np.ndarray:
    middles = (values[1:] + values[:-1]) / 2
    ends = 2 * values[[0, -1]] - middles[[0, -1]] if len(middles) else values[0] + np.array([-0.5, 0.5])
    return np.concatenate([ends[:1], middles, ends[1:]])


def _mesh(sweep: PlaneSweep, ax: Axes, by_run: Any, **style: Any) -> Any:
    (first, columns), (second, rows) = (np.unique(own, return_inverse=True) for own in zip(*sweep.values))
    cells = np.empty((len(second), len(first)))
    cells[rows, columns] = by_run
    ax.set(xlabel=sweep.parameters[0], ylabel=sweep.parameters[1], xscale=scale_for(first), yscale=scale_for(second))
    return ax.pcolormesh(edges_around(first), edges_around(second), cells, rasterized=True, **style)


def _middle(sweep: PlaneSweep, runs: list[int]) -> Any:
    """Of some runs, the values of the one that lies farthest from all others, and from the rim."""
    from scipy.ndimage import distance_transform_edt

    places = tuple(np.unique(own, return_inverse=True)[1] + 1 for own in zip(*sweep.values))
    inside, own = np.zeros([x.max() + 2 for x in places], bool), tuple(x[runs] for x in places)
    inside[own] = True
    return sweep.values[runs[distance_transform_edt(inside)[own].argmax()]]


def draw_regimes(sweep: PlaneSweep, ax: Axes) -> None:
    regimes, numbers, handles = list(sweep.regimes().items()), np.full(len(sweep.runs), MOST_REGIMES), list[Any]()
    for number, (regime, runs) in enumerate(regimes[:MOST_REGIMES]):
        numbers[runs], letter, colour = number, chr(ord("A") + number), colour_of(number)
        handles.append(Patch(facecolor=colour, edgecolor="0.3", label=literal(f"{letter}   {regime_text(regime)}", 48)))
        ink = "black" if np.dot(to_rgb(colour), (0.3, 0.59, 0.11)) > 0.5 else "white"
        ax.annotate(letter, _middle(sweep, runs), color=ink, ha="center", va="center", weight="bold")
    if len(regimes) > MOST_REGIMES:
        handles.append(Patch(facecolor=RARE, edgecolor="0.3", label=f"{len(regimes) - MOST_REGIMES} rarer regimes"))
    _mesh(sweep, ax, numbers, cmap=ListedColormap([*COLOURS, RARE]), vmin=-0.5, vmax=MOST_REGIMES + 0.5)
    if doubtful := [values for values, run in zip(sweep.values, sweep.runs) if run.undecided]:
        style: dict[str, Any] = {
            "marker": ".",
            "linestyle": "",
            "color": "black",
            "markeredgecolor": "white",
            "markeredgewidth": 0.4,
        }
        ax.plot(*np.transpose(doubtful), **style)
        handles.append(Line2D([], [], label="some starts undecided", **style))
    legend_beside(ax, [*handles, *(draw_curves(sweep.diagram, ax) if sweep.diagram else ())])


def draw_label(sweep: PlaneSweep, ax: Axes, label: int, variable: str | None) -> None:
    """Draws an attractor's share, or the middle of its range in a variable. It is blank where no start ends there."""
    if variable is None:
        shares = 100 * np.array(sweep.shares()[label])
        mesh, title = _mesh(sweep, ax, np.where(shares > 0, shares, np.nan), vmin=0, vmax=100), "share (%)"
    else:
        column = sweep.runs[0].variables.index(variable)
        middles = [
            next((a.bounds[column].mean() for a in run.attractors if a.label == label), np.nan) for run in sweep.runs
        ]
        every = [a.bounds[column].mean() for run in sweep.runs for a in run.attractors]  # so that labels compare
        mesh, title = _mesh(sweep, ax, middles, cmap="cividis", vmin=min(every), vmax=max(every)), variable
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.set_title(f"label {label}", fontsize="medium")


def regimes_figure(sweep: PlaneSweep) -> Figure:
    first, shares = sweep.runs[0], {label: sum(own) for label, own in sweep.shares().items() if label >= 0}
    labels = sorted(sorted(shares, key=lambda label: -shares[label])[:MOST_LABELS])
    states = np.array([a.state for run in sweep.runs for a in run.attractors]).reshape(-1, len(first.variables))
    variables = [first.variables[i] for i in telling(first.variables, spread(list(states)), first.box)[:2]]
    rows = (1 + len(variables)) * bool(labels)
    figure = Figure(figsize=(max(9, 3.2 * len(labels)), 5 + 2.4 * rows), layout="constrained")
    top, *bottom = figure.subfigures(
        1 + bool(rows), squeeze=False, height_ratios=[5, 2.4 * rows][: 1 + bool(rows)]
    ).ravel()
    draw_regimes(sweep, top.subplots())
    for part in bottom:
        for axes, variable in zip(part.subplots(rows, len(labels), squeeze=False), (None, *variables)):
            for ax, label in zip(axes, labels):
                draw_label(sweep, ax, label, variable)
    figure.suptitle(literal(sweep.model))
    return figure
