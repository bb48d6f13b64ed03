"""Map every start in the box to the attractor at which it ends."""

import threading
from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

import jaxnsfd
from jaxnsfd.cli.options import add_map, draw, map_from, model_from, show
from jaxnsfd.cli.painter import painter
from jaxnsfd.cli.pictures import add_phase_plane, all_formats, basins_picture
from jaxnsfd.jobs.pictures import CREATOR


def add_options(parser: ArgumentParser) -> None:
    add_map(parser)
    parser.add_argument(
        "--each-node", action="store_true", help="shock each node of a network in turn, --samples times"
    )
    parser.add_argument("--starts", type=Path, metavar="TABLE", help="your own starts, with a column for each variable")
    parser.add_argument(
        "--settle-within", type=float, metavar="D", help="when each start last comes within D of its attractor"
    )
    parser.add_argument("--within", type=float, metavar="T", help="the share of starts that have settled by the time T")
    parser.add_argument("--edges", action="store_true", help="find the saddles and cycles that part the basins")
    parser.add_argument("--wada", action="store_true", help="test whether all the basins share one boundary")
    add_phase_plane(parser)


def run(options: Namespace) -> None:
    map_basins = jaxnsfd.map_basins  # imported now, so that the painter need not import it again
    aside = options.out and options.owns_process and not (options.nullclines or options.flow)
    with painter(all_formats(options), CREATOR.decode()) if aside else nullcontext(lambda _: None) as paint:
        # Beside a table, as with held totals, --start has a use for a variable that has a range.
        model = model_from(Namespace(**vars(options) | {"hold_totals": True}) if options.starts else options)
        figure_of, loading = basins_picture(options, model), threading.Thread(target=import_module, args=["zarr"])
        if options.out:  # while the kernels compile
            loading.start()
        own = "each_node", "starts", "settle_within", "within", "edges", "wada"
        basins = map_basins(model, **map_from(options), **{name: getattr(options, name) for name in own})
        show(options, basins)
        if options.out:
            draw(options, lambda: figure_of(basins), "basins.png", lambda: paint(basins))
