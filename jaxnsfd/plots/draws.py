"""The picture of a sweep over uncertain parameters: the census, the shares, and the parameters that they depend on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxnsfd.plots.style import GREYS, colour_of, literal, new_figure
from jaxnsfd.stability.neighbours import places_in
from jaxnsfd.studies.sweeps.draws.record import DrawSweep, Share, kinds_text

MOST_ROWS, MOST_PARAMETERS = 8, 10  # of the panels on shares; more would not be legible
MOST_POINTS = 4096  # draws in a scatter plot, beyond which they only hide each other
POINTS: dict[str, Any] = {"edgecolors": "0.3", "linewidths": 0.3, "rasterized": True}
MARKERS = "os^Dv<>P"
RANK_BINS = 8  # along one parameter, by which its bearing on the number of attractors is judged


def _colour(share: Share) -> str:
    return GREYS[-1] if share.label is None else colour_of(share.label)


def _census_colours(sweep: DrawSweep) -> np.ndarray:
    """Ever darker for more attractors, and unlike the colours of the attractors themselves."""
    return np.asarray(colormaps["Greens"](np.linspace(0.3, 0.95, min(len(sweep.census), MOST_PARAMETERS))))


def _shown(sweep: DrawSweep) -> list[Share]:
    """The ends with the largest shares. Unmatched attractors are no one end, and are left to the census."""
    shares = [share for share in (*sweep.shares, *sweep.others) if share.label is not None]
    return [share for share in shares if share in sorted(shares, key=lambda x: -x.mean)[:MOST_ROWS]]


def _scale(values: np.ndarray) -> str:
    """Logarithmic, if the values are positive, span a decade, and have their median nearer to the middle that way."""
    if values.min() <= 0 or values.max() < 10 * values.min():
        return "linear"
    plain, logarithmic = (abs((np.median(x) - x.min()) / np.ptp(x) - 0.5) for x in (values, np.log(values)))
    return "log" if logarithmic < plain else "linear"


def _by_bearing(sweep: DrawSweep, values: np.ndarray) -> list[int]:
    """The places of the parameters, with those first that explain most of the variance of some values by draw."""
    known, explained = np.isfinite(values), []
    for bins in (places_in(sweep.values[known]) * RANK_BINS).astype(int).T:
        sums = np.bincount(bins, values[known] - values[known].mean())
        explained.append(-(sums**2 / np.bincount(bins).clip(1)).sum())
    return np.argsort(explained, kind="stable").tolist()


def _against(sweep: DrawSweep, ax: Axes, place: int, axis: str = "x") -> np.ndarray:
    """Gives an axis to a parameter, and returns the values of those draws that are shown."""
    ax.set(**{f"{axis}label": literal(sweep.parameters[place]), f"{axis}scale": _scale(sweep.values[:, place])})
    if _scale(sweep.values[:, place]) == "linear":
        ax.locator_params(axis, nbins=5)  # type: ignore[arg-type]
    return sweep.values[:MOST_POINTS, place]


def draw_census(sweep: DrawSweep, ax: Axes) -> None:
    rows = sweep.census[:MOST_PARAMETERS]
    shares, (low, high) = 100 * np.array([row.share for row in rows]), 100 * np.array([row.interval for row in rows]).T
    ax.barh(
        range(len(rows)),
        shares,
        0.6,
        xerr=[shares - low, high - shares],
        color=_census_colours(sweep),
        edgecolor="0.3",
        capsize=3,
    )
    for place, (share, end) in enumerate(zip(shares, high)):
        ax.annotate(f"{share:.3g}%", (end, place), (4, 0), textcoords="offset points", va="center")
    names = ([kinds_text(own.kinds) for own in row.kinds] for row in rows)
    lines = ([own[0], *(f"or {name}" for name in own[1:2]), *["or others"] * (len(own) > 2)] for own in names)
    ax.set_yticks(range(len(rows)), ["\n".join(literal(line, 32) for line in own) for own in lines])
    ax.set(xlabel="share of the draws (%), with its 95% interval", xlim=(0, 115), xticks=range(0, 101, 20))
    ax.set(ylim=(max(len(rows), 2) - 0.5, -0.5), ylabel=f"coexisting {sweep.counted}")


def _draws(sweep: DrawSweep, ax: Axes) -> None:
    """Each draw in the plane of the two parameters that bear most on its number of attractors."""
    first, *others = _by_bearing(sweep, np.where(sweep.counts >= 0, sweep.counts, np.nan))
    counts, xs = sweep.counts[:MOST_POINTS], _against(sweep, ax, first)
    ys = _against(sweep, ax, others[0], "y") if others else counts
    for number, row in enumerate(sweep.census[:MOST_PARAMETERS]):
        own, marker = counts == row.attractors, MARKERS[number % len(MARKERS)]
        ax.scatter(
            xs[own], ys[own], 12, color=_census_colours(sweep)[number], marker=marker, label=row.attractors, **POINTS
        )
    if (own := counts < 0).any():
        ax.plot(xs[own], ys[own] * bool(others), "x", color="0.2", markersize=3.5, label="undefined", rasterized=True)
    if not others:
        ax.set(ylabel=sweep.counted, yticks=[row.attractors for row in sweep.census])
    ax.legend(title=sweep.counted, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, markerscale=1.5)


def draw_share(sweep: DrawSweep, ax: Axes, share: Share) -> None:
    """One end's share in each draw, against the parameter that bears most on it."""
    xs = _against(sweep, ax, _by_bearing(sweep, share.by_draw)[0])
    ax.scatter(xs, 100 * share.by_draw[:MOST_POINTS], 12, _colour(share), **POINTS)
    ax.set_ylabel(literal(f"share of {share.name} (%)", 36))


def _ranges(shares: Sequence[Share], ax: Axes) -> None:
    for place, share in enumerate(shares):
        low, high = 100 * np.array(share.range)
        label = {} if place else {"label": "central 95% of the draws"}
        ax.barh(place, high - low, 0.45, low, color=_colour(share), edgecolor="0.3", **label)  # type: ignore[arg-type]
    means = [100 * share.mean for share in shares]
    ax.plot(means, range(len(shares)), "D", color="white", markeredgecolor="black", label="mean")
    ax.set_yticks(range(len(shares)), [literal(share.name, 24) for share in shares])
    ax.set(xlabel="share of the starts (%)", xlim=(-3, 103), ylim=(max(len(shares), 2) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _correlations(sweep: DrawSweep, shares: Sequence[Share], ax: Axes) -> None:
    table = np.array([list(share.sensitivity.values()) for share in shares], float)
    places = np.sort(np.argsort(-np.abs(np.nan_to_num(table)).max(axis=0), kind="stable")[:MOST_PARAMETERS])
    ax.imshow(table[:, places], cmap="PuOr_r", vmin=-1, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(table[:, places]):
        text, ink = "constant" if np.isnan(value) else f"{value:+z.2f}", "white" if abs(value) > 0.6 else "black"
        ax.text(column, row, text, color=ink, ha="center", va="center", size="medium" if len(places) < 6 else "x-small")
    ax.set_xticks(
        range(len(places)), [literal(sweep.parameters[n], 16) for n in places], rotation=45 * (len(places) > 5)
    )
    ax.set_yticks(range(len(shares)), [literal(share.name, 24) for share in shares])
    ax.set(
        xlabel="rank correlation of the share with the parameter",
        ylim=(max(len(shares), 2) - 0.5, -0.5),
        frame_on=False,
    )


def draws_figure(sweep: DrawSweep) -> Figure:
    shares = _shown(sweep)
    figure, axes = new_figure(11.5, 7.4 if shares else 4.2, 1 + bool(shares), 2)
    draw_census(sweep, axes[0])
    varying = [share for share in shares if share.range[0] < share.range[1]]
    if len(sweep.census) == 1 and varying and not sweep.undefined:
        draw_share(sweep, axes[1], varying[0])
    else:
        _draws(sweep, axes[1])
    if shares:
        _ranges(shares, axes[2])
        _correlations(sweep, shares, axes[3])
    if any(share.label is None for share in sweep.others):
        figure.supxlabel(
            "Some attractors could not be matched across the draws. Name the ends in [outcomes] to get their shares.",
            size="medium",
        )
    figure.suptitle(literal(sweep.model, 110) + f"\n{len(sweep.values):,} draws")
    return figure
