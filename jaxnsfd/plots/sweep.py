"""The picture of a sweep."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxnsfd.errors import InputError, listed, unknown
from jaxnsfd.plots.bifurcations import draw_branches, legend_beside
from jaxnsfd.plots.draws import draw_census, draw_share, draws_figure
from jaxnsfd.plots.regimes import draw_label, draw_regimes, edges_around, regimes_figure, scale_for
from jaxnsfd.plots.style import OTHERS, axes_or_new, colour_of, literal, new_figure, without_tex
from jaxnsfd.studies.sweeps.draws.record import DrawSweep
from jaxnsfd.studies.sweeps.records import PlaneSweep, Sweep
from jaxnsfd.telling import spread, telling

MOST_IN_LEGEND = 16


def _shares(sweep: Sweep, ax: Axes) -> None:
    order = np.argsort(sweep.values)
    values, bottom = np.array(sweep.values)[order], np.zeros(len(order))
    edges = edges_around(values)
    kinds: dict[int, dict[str, None]] = {}
    for attractor in (attractor for run in sweep.runs for attractor in run.attractors):
        kinds.setdefault(attractor.label, {})[attractor.kind] = None
    for label, shares in sweep.shares().items():
        name = OTHERS[label][0] if label < 0 else f"{label}: {', '.join(kinds.get(label, ()))}"
        top = bottom + 100 * np.array(shares)[order]
        ax.stairs(
            top,
            edges,
            baseline=bottom,
            fill=True,
            facecolor=colour_of(label),
            edgecolor="0.3",
            linewidth=0.5,
            label=name,
        )
        bottom = top
    ax.set(ylabel="share of starts (%)", ylim=(0, 100), xlim=(edges[0], edges[-1]))
    handles = ax.get_legend_handles_labels()[0][:MOST_IN_LEGEND]
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)


def _positions(sweep: Sweep, ax: Axes, variable: str) -> None:
    column = sweep.runs[0].variables.index(variable)
    is_drawn = bool(sweep.diagram and sweep.diagram.branches)
    for label in sweep.shares():
        found = [
            (v, *a.bounds[column])
            for v, run in zip(sweep.values, sweep.runs)
            for a in run.attractors
            if a.label == label
        ]
        if found:
            values, low, high = np.array(sorted(found)).T
            ax.vlines(values, low, high, color=colour_of(label), alpha=0.6)
            for bound in (low, high):
                style = "o" if is_drawn else "o-"
                ax.plot(values, bound, style, color=colour_of(label), markeredgecolor="0.2", markersize=5, zorder=3)
    if sweep.diagram and is_drawn:
        legend_beside(ax, draw_branches(sweep.diagram, ax, variable, ax.get_ylim()))
    ax.set_ylabel(f"{variable} on the attractor")


@without_tex
def plot_sweep(
    sweep: Sweep | PlaneSweep | DrawSweep,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
    label: int | None = None,
) -> Axes:
    """Draws the stacked shares or, given a `variable`, each attractor's range in it over the bifurcation diagram.

    Over two parameters it draws the regimes or, given a `label`, that attractor's share or its place in a `variable`.
    Over draws it shows the census or, given a `label`, that share against the parameter that bears most on it.
    """
    if isinstance(sweep, DrawSweep):
        shares = {share.label: share for share in (*sweep.shares, *sweep.others) if share.label is not None}
        if variable is not None or (label is not None and label not in shares):
            known = f"give label= one of {listed(map(str, shares))}, or " * bool(shares)
            raise InputError(f"a sweep over draws shows its census or one share: {known}give no label and no variable.")
        ax = axes_or_new(ax, (6.4, 4))
        draw_census(sweep, ax) if label is None else draw_share(sweep, ax, shares[label])
        return ax
    if variable is not None and variable not in sweep.runs[0].variables:
        raise unknown("variable", variable, sweep.runs[0].variables)
    if isinstance(sweep, PlaneSweep):
        if (label, variable) != (None, None) and label not in sweep.shares():
            raise InputError(f"give label= one of the sweep's labels: {listed(map(str, sweep.shares()))}.")
        ax = axes_or_new(ax, (8 if label is None else 6, 4.8))
        draw_regimes(sweep, ax) if label is None else draw_label(sweep, ax, label, variable)
        return ax
    if label is not None:
        raise InputError("a sweep over one parameter shows all its labels at once. Leave out label.")
    ax = axes_or_new(ax, (8, 4))
    ax.set_xscale(scale_for(np.sort(sweep.values)))
    if variable is None:
        _shares(sweep, ax)
    else:
        _positions(sweep, ax, variable)
    ax.set_xlabel(sweep.parameter)
    return ax


def sweep_figure(sweep: Sweep | PlaneSweep | DrawSweep) -> Figure:
    if isinstance(sweep, DrawSweep):
        return draws_figure(sweep)
    if isinstance(sweep, PlaneSweep):
        return regimes_figure(sweep)
    first, states = sweep.runs[0], [a.state for run in sweep.runs for a in run.attractors]
    variables = [first.variables[i] for i in telling(first.variables, spread(states), first.box)[:3]]
    figure, axes = new_figure(8.4, 3 + 2.2 * len(variables), 1 + len(variables), sharex=True)
    for ax, variable in zip(axes, (None, *variables)):
        plot_sweep(sweep, ax, variable=variable).label_outer()
    for legend in filter(None, (ax.get_legend() for ax in axes[2:])):  # the first of these panels has it already
        legend.remove()
    figure.suptitle(literal(sweep.model))
    return figure
