"""A second process that loads matplotlib while a map is computed, and then draws the map's picture.

A thread would gain nothing, since importing and drawing both hold the interpreter's lock. The process writes no file,
and if anything goes wrong in it, the command draws the picture itself.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any

from jaxnsfd.quiet import quietly

PATIENCE = 20  # the seconds that a finished map waits for the process to be ready
Painter = Callable[[Any], list[bytes] | None]  # from a result to the content of its picture in each format


def _serve(pipe: Connection, formats: Sequence[str], creator: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for stream in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    from jaxnsfd.plots.basins import basins_figure
    from jaxnsfd.plots.style import rendered, trial_figure

    import_module("zarr")  # in which the result's labels lie
    rendered(trial_figure, formats)
    pipe.send("ready")
    basins = pipe.recv()
    pipe.send(rendered(lambda: basins_figure(basins), formats, creator))


@contextmanager
def painter(formats: Sequence[str], creator: str) -> Iterator[Painter]:
    """Forks the process, if there is a core for it. That is safe only on Linux, and before JAX starts its threads."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield lambda _: None
        return
    ours, theirs = multiprocessing.Pipe()
    child = None
    with suppress(OSError), quietly():  # of the threads of NumPy's BLAS, which look after a fork themselves
        child = os.fork()
    if child == 0:
        try:
            ours.close()
            _serve(theirs, formats, creator)
        finally:
            os._exit(0)
    theirs.close()

    def paint(result: Any) -> list[bytes] | None:
        with suppress(Exception):
            if ours.poll(PATIENCE) and ours.recv():
                ours.send(result)
                return list(ours.recv())
        return None

    try:
        yield paint
    finally:
        ours.close()
        if child:
            with suppress(OSError):  # a process that ignores SIGCHLD has no child to wait for
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
