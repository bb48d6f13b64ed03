"""The formats in which a command's picture is written, and what may be drawn over a map of basins."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxnsfd.errors import InputError, unknown
from jaxnsfd.jobs.pictures import CREATOR, VECTOR_FORMATS, is_our_picture

if TYPE_CHECKING:
    from jaxnsfd.models.model import Model


def add_formats(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--picture", action="append", default=[], metavar="FORMAT", help="write the picture as pdf or svg too"
    )


def _formats(options: Namespace) -> list[str]:
    words = [word.strip().lstrip(".").lower() for text in getattr(options, "picture", ()) for word in text.split(",")]
    for word in words:
        if word not in ("png", *VECTOR_FORMATS):
            raise unknown("picture format", word, VECTOR_FORMATS)
    return [name for name in VECTOR_FORMATS if name in words]


def check_formats(options: Namespace, stem: str) -> None:
    """Refuses pictures that cannot be written, before the work is done."""
    for name in _formats(options):
        if not options.out:
            raise InputError("--picture needs a folder to write to. Add --out DIR.")
        if (path := options.out / f"{stem}.{name}").exists() and not options.force and not is_our_picture(path):
            raise InputError(f"{path} was not drawn by jaxnsfd. Move it away, or add --force to replace it.")


def all_formats(options: Namespace) -> list[str]:
    return ["png", *_formats(options)]


def contents_of(options: Namespace, figure_of: Callable[[], Any]) -> list[bytes]:
    """The picture in each of the formats."""
    from jaxnsfd.plots.style import rendered

    return rendered(figure_of, all_formats(options), CREATOR.decode())


def write_pictures(options: Namespace, contents: list[bytes], png: Path) -> list[str]:
    """Writes the pictures, and gives their names. An earlier one in another format stays if it is still the same."""
    from jaxnsfd.jobs.folder import write_bytes, writing

    wanted = [png.with_suffix(f".{name}") for name in all_formats(options)]
    with writing(png):
        earlier = png.read_bytes() if png.is_file() else None
        for path, content in zip(wanted, contents):
            write_bytes(path, content)
        for path in (png.with_suffix(f".{name}") for name in VECTOR_FORMATS):
            if path not in wanted and is_our_picture(path) and png.read_bytes() != earlier:
                path.unlink()
    return [path.name for path in wanted]


def add_phase_plane(parser: ArgumentParser) -> None:
    parser.add_argument("--nullclines", action="store_true", help="of two variables: draw where each does not change")
    parser.add_argument("--flow", action="store_true", help="of two variables: draw arrows along the flow")


def basins_picture(options: Namespace, model: "Model") -> Callable[[Any], Any]:
    """What makes the figure of a map. The options are checked now, and not after the work."""
    if options.nullclines or options.flow:
        from jaxnsfd.plots.phase import NEEDS_BOTH_RANGES, check_phase_plane

        if not options.out:
            raise InputError("--nullclines and --flow add to the picture, which needs a folder. Add --out DIR.")
        check_phase_plane(model, options.nullclines, options.flow)
        if len(model.box) == 1:
            raise InputError(NEEDS_BOTH_RANGES)

    def figure(basins: Any) -> Any:
        from jaxnsfd.plots.basins import basins_figure

        return basins_figure(basins, model, options.nullclines, options.flow)

    return figure
