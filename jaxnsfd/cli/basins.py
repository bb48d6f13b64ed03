"""Map every start in the box to the attractor at which it ends."""

import threading
from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path

import jaxnsfd
from jaxnsfd.cli.options import add_map, draw, map_from, model_from, show
from jaxnsfd.cli.pictures import add_phase_plane, basins_picture


def add_options(parser: ArgumentParser) -> None:
    add_map(parser)
    parser.add_argument(
        "--each-node", action="store_true", help="shock each node of a network in turn, --samples times"
    )
    parser.add_argument("--starts", type=Path, metavar="TABLE", help="your own starts, with a column for each variable")
    parser.add_argument(
        "--settle-within", type=float, metavar="D", help="when each start last comes within D of its attractor"
    )
    parser.add_argument("--edges", action="store_true", help="find the saddles and cycles that part the basins")
    parser.add_argument("--wada", action="store_true", help="test whether all the basins share one boundary")
    add_phase_plane(parser)


def run(options: Namespace) -> None:
    # Beside a table, as with held totals, --start has a use for a variable that has a range.
    model = model_from(Namespace(**vars(options) | {"hold_totals": True}) if options.starts else options)
    figure_of, map_basins = basins_picture(options, model), jaxnsfd.map_basins
    loading = threading.Thread(target=lambda: [import_module(name) for name in ("zarr", "jaxnsfd.plots.basins")])
    if options.out:  # while XLA compiles
        loading.start()
    own = {name: getattr(options, name) for name in ("each_node", "starts", "settle_within", "edges", "wada")}
    basins = map_basins(model, **map_from(options), **own)
    show(options, basins)
    if options.out:
        loading.join()  # two threads in one circle of imports can see a module half made
        draw(options, lambda: figure_of(basins), "basins.png")
