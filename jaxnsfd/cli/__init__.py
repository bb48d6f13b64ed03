"""The command line. Each command is a thin shell over a public function."""

import argparse
import gc
import logging
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from jaxnsfd import __version__
from jaxnsfd.cli.interrupts import INTERRUPTED, say_stopped, watch_for_interrupt
from jaxnsfd.cli.pictures import check_formats
from jaxnsfd.errors import EXHAUSTED, OUT_OF_MEMORY, InputError

COMMANDS = (
    "basins",
    "explore",
    "equilibria",
    "simulate",
    "audit",
    "derive",
    "sweep",
    "bifurcations",
    "tipping",
    "fit",
    "show",
)
BAD_INPUT = 2
# The new objects after which the garbage collector first runs, and runs again. The imports make about that many lasting
# objects, which it would otherwise scan several times.
IMPORTED_OBJECTS, LATER_OBJECTS = 600_000, 200_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[:500]}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxnsfd", description="From where does a model end up where, and is that the solver's doing?"
    )
    parser.add_argument("--version", action="version", version=f"jaxnsfd {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"jaxnsfd.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_options(command)
        command.set_defaults(run=module.run, command=name)
    return parser


def _show_warning(message: Any, *_: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _advice(options: argparse.Namespace | None) -> str:
    """What an interrupted command has left."""
    resumable = getattr(options, "resumable", False)
    if resumable and getattr(options, "out", None):
        return "Finished work is kept: run the same command again to go on."
    return "Nothing was stored." + " With --out, a job can go on where it stopped." * resumable


def main(arguments: Sequence[str] | None = None, owns_process: bool = False) -> int:
    """Runs a command and gives its exit status. A command that owns its process may fork it, and end it."""
    options, shown, has_stopped = None, warnings.showwarning, threading.Event()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal's encoding lacks must not end a long job
            stream.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments, argparse.Namespace(owns_process=owns_process))
        if owns_process:
            watch_for_interrupt(_advice(options), has_stopped)
        if getattr(options, "scheduler", None):
            logging.disable(logging.CRITICAL)  # Dask logs a traceback for each fault that we report in one line
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        check_formats(options, options.command)
        options.run(options)
        sys.stdout.flush()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("error: the job does not fit in memory. Ask for fewer starts, steps or points.", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        has_stopped.set()
        say_stopped(_advice(options))
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except RuntimeError as error:
        if EXHAUSTED not in str(error):
            raise
        print(f"error: {OUT_OF_MEMORY}", file=sys.stderr)
        return BAD_INPUT
    finally:
        warnings.showwarning = shown
    return 0


def _spare_imports(*_: object) -> None:
    """Takes the objects that exist at the first collection out of the collector's sight."""
    gc.callbacks.remove(_spare_imports)
    gc.freeze()
    gc.set_threshold(LATER_OBJECTS)


def prepare_process() -> None:
    """Settings that a command may change, and a library may not."""
    gc.set_threshold(IMPORTED_OBJECTS)
    gc.callbacks.append(_spare_imports)
    # Only the explorer needs a backend, and matplotlib would not load with an unknown one.
    if sys.argv[1:2] != ["explore"]:
        os.environ.pop("MPLBACKEND", None)


def program() -> NoReturn:
    prepare_process()
    status = main(owns_process=True)
    gc.freeze()
    sys.exit(status)
