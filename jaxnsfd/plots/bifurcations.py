"""A bifurcation diagram as the textbooks draw it: solid where stable, dashed where not, and with labelled points."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from jaxnsfd.errors import InputError, unknown
from jaxnsfd.plots.style import axes_or_new, literal, new_figure, without_tex
from jaxnsfd.studies.bifurcations.record import CYCLE, Branch, Diagram
from jaxnsfd.telling import spread, telling

INKS = {"equilibrium": "black", CYCLE: "#0072B2"}
# For each kind of point: its label as in AUTO and MatCont, its name, its marker and its colour.
POINTS = {
    "fold": ("LP", "fold", "o", "#D55E00"),
    "branch_point": ("BP", "branch point", "s", "#009E73"),
    "hopf": ("H", "Hopf point", "^", "#E69F00"),
    "cycle_fold": ("LPC", "fold of cycles", "o", "#56B4E9"),
    "period_doubling": ("PD", "period doubling", "D", "#CC79A7"),
    "torus": ("NS", "torus (Neimark–Sacker)", "v", "#F0E442"),
    "homoclinic": ("Hom", "homoclinic orbit", "*", "#882255"),
    "cusp": ("CP", "cusp", "s", "#D55E00"),
    "bogdanov_takens": ("BT", "Bogdanov–Takens", "o", "#009E73"),
    "bautin": ("GH", "Bautin point", "^", "#E69F00"),
}
CURVES = {
    "fold": ("-", "folds"),
    "hopf": ("--", "Hopf points"),
    "period_doubling": ("-.", "period doublings"),
    "torus": (":", "Neimark–Sacker points"),
}
HALO = [withStroke(linewidth=3, foreground="white")]  # so that a line or a label shows on any colour
MOST_PANELS, LABEL_GAP, MARGIN = 3, 0.05, 0.06  # the last two as shares of the axes


def _stretches(
    branch: Branch, heights: np.ndarray, period: float | None
) -> Iterator[tuple[bool, np.ndarray, np.ndarray]]:
    """The stable and the unstable stretches, with a gap wherever an angle wraps round."""
    stable = branch.stable[:-1] | branch.stable[1:]  # a bifurcation ends a stable stretch, and is not stable itself
    edges = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(stable)]
    for first, last in pairwise(edges) if len(stable) else ():
        values, own = branch.values[first : last + 1], heights[first : last + 1]
        jumps = np.flatnonzero(np.abs(np.diff(own)) > (period or np.inf) / 2) + 1
        yield bool(stable[first]), np.insert(values, jumps, np.nan), np.insert(own, jumps, np.nan)


def _mark(ax: Axes, places: list[tuple[str, float, float]]) -> list[Line2D]:
    """Draws the points, and labels those that are not too near another label."""
    handles, labelled = {}, list[np.ndarray]()
    for kind, *place in places:
        label, name, marker, colour = POINTS[kind]
        style: dict[str, Any] = {"marker": marker, "color": colour, "markeredgecolor": "black", "linestyle": ""}
        style |= {"markersize": 11 if marker == "*" else 6, "markeredgewidth": 0.6}
        ax.plot(*place, zorder=5, scalex=False, scaley=False, **style)
        handles[kind] = Line2D([], [], label=f"{label}: {name}", **style)
        spot = (ax.transScale + ax.transLimits).transform(place)
        if all(np.abs(spot - other).max() > LABEL_GAP for other in labelled):
            labelled.append(spot)
            label = ", ".join(dict.fromkeys(POINTS[other][0] for other, *at in places if at == place))
            ax.annotate(
                label,
                (place[0], place[1]),
                (4, 5),
                textcoords="offset points",
                size="small",
                path_effects=HALO,
                zorder=6,
            )
    return list(handles.values())


def _limits(diagram: Diagram, column: int, others: Sequence[float]) -> tuple[float, float]:
    """What the branches need within the box, and all of each bifurcation and each stable cycle."""
    low, high = diagram.box.get(diagram.variables[column], (-np.inf, np.inf))
    heights = [found.state[[column]] for found in diagram.bifurcations]
    for branch in diagram.branches:
        own = branch.bounds[:, column]
        heights += [own.clip(low, high).ravel(), own[branch.stable & (branch.kind == CYCLE)].ravel()]
    every = np.concatenate([others, *heights])
    low, high = (every.min(), every.max()) if len(every) else (0, 0)
    margin = MARGIN * (high - low) or 1
    return low - margin, high + margin


def draw_branches(diagram: Diagram, ax: Axes, variable: str, heights: Sequence[float] = ()) -> list[Line2D]:
    """Draws the branches and their points, and gives the entries of a legend. The `heights` stay in view."""
    column, handles = diagram.variables.index(variable), {}
    for branch in diagram.branches:
        for side in (0, 1) if branch.kind == CYCLE else (0,):
            for stable, *line in _stretches(branch, branch.bounds[:, column, side], diagram.periodic.get(variable)):
                style: dict[str, Any] = {"color": INKS[branch.kind], "linestyle": "-" if stable else (0, (4, 2))}
                style["linewidth"] = 1.8 if stable else 0.9
                ax.plot(*line, scalex=False, scaley=False, **style)
                name = {CYCLE: "cycle, its extremes"}.get(branch.kind, "fixed point" if diagram.is_map else branch.kind)
                handles[branch.kind == CYCLE, not stable] = Line2D(
                    [], [], label=f"{'un' * (not stable)}stable {name}", **style
                )
    ax.set_ylim(_limits(diagram, column, heights))
    places = []
    for found in diagram.bifurcations:
        branch, height = diagram.branches[found.branch or 0], found.state[column]
        if branch.kind == CYCLE and found.kind != "homoclinic":
            gaps = np.abs(branch.values - found.values[0]) + np.abs(branch.states - found.state).max(axis=1)
            height = branch.bounds[gaps.argmin(), column, 1]
        places.append((found.kind, found.values[0], height))
    return [*(handles[key] for key in sorted(handles)), *_mark(ax, places)]


def draw_curves(diagram: Diagram, ax: Axes) -> list[Line2D]:
    """Draws the curves of a plane of two parameters and their points, and gives the entries of a legend."""
    handles = {}
    for curve in diagram.curves:
        style: dict[str, Any] = {"color": "black", "linestyle": CURVES[curve.kind][0], "linewidth": 1.4}
        ax.plot(*curve.values.T, path_effects=HALO, scalex=False, scaley=False, **style)
        handles[curve.kind] = Line2D([], [], label=CURVES[curve.kind][1], **style)
    return [*handles.values(), *_mark(ax, [(x.kind, x.values[0], x.values[1]) for x in diagram.bifurcations])]


def legend_beside(ax: Axes, handles: list[Any]) -> None:
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)


def telling_variables(diagram: Diagram) -> list[str]:
    states = [state for branch in diagram.branches for state in branch.bounds[:: len(branch.bounds) // 8 + 1, :, 1]]
    return [diagram.variables[i] for i in telling(diagram.variables, spread(states), diagram.box)]


def _draw(diagram: Diagram, ax: Axes, variable: str) -> list[Line2D]:
    for axis, (name, (low, high)) in zip("xy", diagram.ranges.items()):
        scale = "log" if 0 < 1000 * low <= high else "linear"
        ax.set(**{f"{axis}label": name, f"{axis}scale": scale, f"{axis}lim": (low, high)})
    if len(diagram.ranges) > 1:
        return draw_curves(diagram, ax)
    ax.set_ylabel(variable)
    handles = draw_branches(diagram, ax, variable)
    if doubts := [(x.values[0], x.state[diagram.variables.index(variable)]) for x in diagram.unresolved]:
        handles += ax.plot(*np.transpose(doubts), "x", color="0.4", label="not resolved", scalex=False, scaley=False)
    return handles


@without_tex
def plot_bifurcations(diagram: Diagram, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """Draws a `variable` along the branches, by default the first. Over two parameters, it draws the curves."""
    if variable is not None and variable not in diagram.variables:
        raise unknown("variable", variable, diagram.variables)
    if variable is not None and len(diagram.ranges) > 1:
        raise InputError("a diagram over two parameters has those on its axes. Leave out variable.")
    ax = axes_or_new(ax, (8.4, 4.6))
    legend_beside(ax, _draw(diagram, ax, variable or telling_variables(diagram)[0]))
    return ax


def bifurcations_figure(diagram: Diagram) -> Figure:
    variables = telling_variables(diagram)[: MOST_PANELS if len(diagram.ranges) == 1 else 1]
    figure, axes = new_figure(8.8, 2.2 + 2.4 * len(variables), len(variables), sharex=True)
    handles = [_draw(diagram, ax, variable) for ax, variable in zip(axes, variables)]
    legend_beside(axes[0], handles[0])
    for ax in axes:
        ax.label_outer()
    figure.suptitle(literal(diagram.model + (f", under {diagram.scheme}" if diagram.scheme else "")))
    return figure
