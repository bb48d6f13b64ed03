"""The picture of an audit."""

from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jaxnsfd.errors import InputError, unknown
from jaxnsfd.plots.style import LINE_COLOURS, axes_or_new, literal, new_figure, without_tex
from jaxnsfd.studies.audit import NEVER, Audit, SchemeAudit
from jaxnsfd.studies.convergence import by_scheme
from jaxnsfd.studies.maps.record import is_grid

SHARES = {"went_negative": "o-", "wrong_basin": "s--", "diverged": "^:"}


def _scheme(audit: Audit, name: str | None) -> SchemeAudit:
    schemes = {scheme.scheme: scheme for scheme in audit.schemes}
    if name is not None and name not in schemes:
        raise unknown("scheme", name, schemes)
    return audit.schemes[0] if name is None else schemes[name]


def _shares(scheme: SchemeAudit, ax: Axes) -> None:
    dts = [step.dt for step in scheme.steps]
    for (name, style), colour in zip(SHARES.items(), LINE_COLOURS):
        shares = [100 * getattr(step, name) for step in scheme.steps]
        ax.plot(dts, shares, style, color=colour, label=name.replace("_", " "), markerfacecolor="none")
    if scheme.stable_below and scheme.stable_below < 2 * dts[-1]:
        ax.axvline(scheme.stable_below, color="0.4", linewidth=1, label="linear stability limit")
    ax.set(xlabel="Δt", ylabel="share of starts (%)", ylim=(-3, 103), title=literal(scheme.scheme))
    if dts[-1] > 10 * dts[0]:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(frameon=False, fontsize="small")


def _wrong_starts(audit: Audit, scheme: SchemeAudit, ax: Axes) -> None:
    """Of three or more variables, the first two: the smallest step at which any start over a cell goes wrong."""
    names, bounds, count = list(audit.reference.box), list(audit.reference.box.values()), len(scheme.steps)
    first = np.ma.masked_equal(scheme.first_wrong, NEVER)
    colours = matplotlib.colormaps["viridis"].with_extremes(bad="white")
    extent: Any = (*bounds[0], *(bounds[1] if len(bounds) > 1 else (0, 1)))
    norm = BoundaryNorm(np.arange(count + 1) - 0.5, colours.N) if count < colours.N else None
    if is_grid(audit.reference):
        first = first[:, None] if first.ndim == 1 else first.reshape(*first.shape[:2], -1).min(axis=2)
        image: Any = ax.imshow(
            first.T, colours, norm, origin="lower", extent=extent, aspect="auto", interpolation="nearest"
        )
    else:  # random starts are drawn one by one
        starts, wrong = audit.reference.coordinates, ~np.ma.getmaskarray(first)
        heights = starts[names[1]][wrong] if len(names) > 1 else np.full(wrong.sum(), 0.5)
        image = ax.scatter(starts[names[0]][wrong], heights, 6, first.data[wrong], cmap=colours, norm=norm)
        ax.axis(extent)
    ticks = np.unique(np.linspace(0, count - 1, 8).round().astype(int))
    bar = ax.figure.colorbar(image, ax=ax, label="smallest Δt that ends wrongly")
    bar.set_ticks(ticks.tolist(), labels=[f"{scheme.steps[i].dt:.3g}" for i in ticks])
    ax.set(xlabel=names[0], ylabel=names[1] if len(names) > 1 else "")
    ax.yaxis.set_visible(len(names) > 1)
    ax.set_title("wrong starts; white is always right", fontsize="medium")


def _errors(audit: Audit, ax: Axes) -> None:
    """A run that blew up leaves a gap."""
    for (name, rows), colour, marker in zip(by_scheme(audit.errors).items(), cycle(LINE_COLOURS), cycle("os^Dv<>PX*")):
        orders = [f", order {row.order:.2f}" for row in rows if row.order is not None]
        errors = [row.error if 0 < row.error < np.inf else np.nan for row in rows]
        label = literal(name) + "".join(orders[-1:])
        ax.plot([row.dt for row in rows], errors, marker=marker, color=colour, label=label, markerfacecolor="none")
    dts = sorted({row.dt for row in audit.errors})[:: 1 + len(audit.schemes[0].steps) // 9]
    ax.set(xscale="log", yscale="log", xlabel="Δt", ylabel=f"largest error at t = {audit.errors_at:g}")
    ax.set_xticks(dts, [f"{dt:.3g}" for dt in dts])
    ax.set_xticks([], minor=True)
    ax.grid(color="0.9")
    ax.legend(frameon=False, fontsize="small")


@without_tex
def plot_audit(
    audit: Audit, ax: Axes | None = None, *, scheme: str | None = None, where: bool = False, errors: bool = False
) -> Axes:
    """Draws one scheme's shares against the step or, with `where`, a map of its wrong starts.

    With `errors`, it draws the errors of all the schemes against the step, on logarithmic axes.
    """
    if errors and not audit.errors:
        raise InputError("this audit has no errors to draw. Give it errors_at, the time at which they are taken.")
    chosen, ax = _scheme(audit, scheme), axes_or_new(ax, (5.5, 4.2))
    if errors:
        _errors(audit, ax)
    elif where:
        _wrong_starts(audit, chosen, ax)
    else:
        _shares(chosen, ax)
    return ax


def audit_figure(audit: Audit) -> Figure:
    count = len(audit.schemes)
    figure, axes = new_figure(4.5 * count + 0.5, 7.4, 2, count)
    for scheme, above, below in zip(audit.schemes, axes, axes[count:]):
        _shares(scheme, above)
        _wrong_starts(audit, scheme, below)
    figure.suptitle(literal(audit.model))
    return figure


def errors_figure(audit: Audit) -> Figure:
    figure, (ax,) = new_figure(5.5, 4.2)
    _errors(audit, ax)
    ax.set_title(literal(audit.model, 60), fontsize="medium")
    return figure
