"""What all pictures share."""

import io
import textwrap
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from jaxnsfd.errors import printable
from jaxnsfd.integrate.labels import DIVERGED, INFEASIBLE, NON_FINITE, OTHER_ENDS, UNDECIDED
from jaxnsfd.jobs.folder import write_bytes
from jaxnsfd.quiet import quietly

# From the palettes of Okabe and Ito and of Paul Tol, ordered so that neighbours also differ in grey.
COLOURS = ("#0072B2", "#E69F00", "#B7E1F7", "#882255", "#F0E442", "#009E73", "#332288", "#CC79A7", "#D55E00", "#999933")
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#332288", "#E69F00", "#CC79A7", "#56B4E9", "#882255")
LINE_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
GREYS = {UNDECIDED: "#9A9A9A", DIVERGED: "#FFFFFF", NON_FINITE: "#1A1A1A", INFEASIBLE: "#E4E4E4"}
OTHERS = {label: (name, GREYS[label]) for label, name in OTHER_ENDS.items()}
DPI = 200
AS_TEXT = {"pdf.fonttype": 42, "svg.fonttype": "none"}  # it can be searched and edited; journals refuse Type 3 fonts
PLAIN_TEXT = {"text.usetex": False, "text.parse_math": True}
P = ParamSpec("P")
T = TypeVar("T")


def colour_of(label: int) -> str:
    if label < 0:
        return OTHERS[label][1]
    if label < len(COLOURS):
        return COLOURS[label]
    return to_hex(matplotlib.colormaps["turbo"](0.05 + 0.9 * (label * 0.618034 % 1)))


def literal(text: str, width: int = 70) -> str:
    """A user's text, wrapped, in which matplotlib finds no mathematics."""
    return textwrap.fill(printable(text), width, max_lines=3, placeholder=" …").replace("$", r"\$")


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure that needs no screen, and leaves pyplot's state alone."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).ravel())


def without_tex(plot: Callable[P, T]) -> Callable[P, T]:
    """Makes a plot without LaTeX, which refuses some signs in our labels and in users' names."""

    @wraps(plot)
    def draw(*arguments: P.args, **options: P.kwargs) -> T:
        # rc_context would also undo what a notebook sets up at its first figure, and no later one would be shown.
        settings: Any = matplotlib.rcParams
        before = {name: settings[name] for name in PLAIN_TEXT}
        settings.update(PLAIN_TEXT)
        try:
            return plot(*arguments, **options)
        finally:
            settings.update(before)

    return draw


def trial_figure() -> Figure:
    """A figure whose drawing loads the fonts and the parts of matplotlib that other figures need."""
    figure, (ax,) = new_figure(2, 2)
    ax.imshow([[0]])
    ax.plot([0], "o", label="x")
    ax.legend(title="x")
    return figure


def rendered(figure_of: Callable[[], Figure], formats: Sequence[str], creator: str | None = None) -> list[bytes]:
    """Makes a figure and gives a file's content in each format, whatever the user's settings for matplotlib are."""
    with matplotlib.style.context(["default", AS_TEXT]):
        figure, files = figure_of(), [io.BytesIO() for _ in formats]
        for file, name in zip(files, formats):
            signed = {"Creator": creator} if creator and name != "png" else None
            with quietly():  # of a name in a script that the font lacks
                figure.savefig(file, format=name, dpi=DPI, bbox_inches="tight", metadata=signed)
    return [file.getvalue() for file in files]


def save(figure_of: Callable[[], Figure], path: Path) -> None:
    """Makes a figure and writes it in the format that the file's name asks for."""
    write_bytes(path, *rendered(figure_of, [path.suffix[1:].lower()]))
