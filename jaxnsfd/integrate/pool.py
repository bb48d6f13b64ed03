"""Tasks spread over cores and devices, with their results in order."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from jaxnsfd.compiling.kernels import current_device
from jaxnsfd.integrate.constants import AHEAD
from jaxnsfd.integrate.devices import cores, running_on, workers

Task = TypeVar("Task")
Result = TypeVar("Result")
Meanwhile = Callable[[], object]


class _Worker(threading.local):
    stops: tuple[threading.Event, ...] = ()  # each calls this thread's work off
    threads: int | None = None  # over which it may spread that work; by default one for each core


worker = _Worker()


class Cancelled(Exception):
    """The result is no longer wanted."""


def check_wanted() -> None:
    if any(stop.is_set() for stop in worker.stops):
        raise Cancelled


def ahead(submitted: Iterable[Task], room: Callable[[], int], meanwhile: Meanwhile) -> Generator[Task]:
    """Keeps as many tasks under way as there is room for. `meanwhile` runs once the first have been submitted."""
    tasks = iter(submitted)
    pending = deque(islice(tasks, room()))
    meanwhile()
    while pending:
        yield pending.popleft()
        pending.extend(islice(tasks, max(not pending, room() - len(pending))))


def in_order(
    work: Callable[[Task], Result], tasks: Collection[Task], devices: list[Any], meanwhile: Meanwhile = lambda: None
) -> Generator[Result]:
    """Closing the generator calls off the tasks under way."""
    seats, stop = workers(devices), threading.Event()
    # A few tasks would leave cores idle, above all at the end, so each may use several.
    stops, share = (*worker.stops, stop), min(cores(), -(-AHEAD * len(seats) // max(1, len(tasks))))
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in seats:
        free.put(device)

    def run(task: Task) -> Result:
        worker.stops, worker.threads, device = stops, share, free.get()
        try:
            with running_on(device):
                return work(task)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(len(seats))
    try:
        for future in ahead((pool.submit(run, task) for task in tasks), lambda: AHEAD * len(seats), meanwhile):
            yield future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@lru_cache(maxsize=1)
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, cores() - 1))


def threads() -> int:
    """The threads over which this one may spread its work."""
    return (worker.threads or cores()) if current_device().platform == "cpu" else 1


def side_by_side(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """This thread does the tasks, with the help of any core that is free. It never waits for one to become so."""
    if (count := min(threads(), len(tasks))) < 2:
        return list(map(work, tasks))
    device, stop, results, waiting = current_device(), threading.Event(), dict[int, Result](), deque(enumerate(tasks))
    stops, share, failures = (*worker.stops, stop), threads() // count, list[BaseException]()

    def take_part() -> None:
        before, worker.stops, worker.threads = (worker.stops, worker.threads), stops, share
        try:
            with running_on(device):
                for place, task in _drained(waiting):
                    results[place] = work(task)
        except BaseException as failure:  # the first is raised, and not the cancellations that follow from it
            failures.append(failure)
            waiting.clear()
            stop.set()
        finally:
            worker.stops, worker.threads = before

    helpers = [_helpers().submit(take_part) for _ in range(count - 1)]
    try:
        take_part()
        wait([helper for helper in helpers if not helper.cancel()])
    finally:
        stop.set()
    if failures:
        raise failures[0]
    return [results[place] for place in range(len(tasks))]


def _drained(waiting: deque[Task]) -> Iterator[Task]:
    """Other threads take from it too."""
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


def spread(work: Callable[[np.ndarray | slice], None], count: int, patch: int) -> None:
    """Does the work for so many rows, which go to the threads in turns of a `patch`."""
    if (parts := min(threads(), count // patch)) < 2:
        return work(slice(None))
    owners = np.arange(count) // patch % parts
    side_by_side(work, [np.flatnonzero(owners == part) for part in range(parts)])
