"""Contenders timed side by side, in turns, so that a busy machine slows them all alike."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 3) -> tuple[dict[str, Any], dict[str, float]]:
    """Each one's result, from a first call that also compiles, and its median seconds after that."""
    results = {name: run() for name, run in contenders.items()}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            began = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - began)
    return results, {name: statistics.median(times) for name, times in seconds.items()}


def ratios(seconds: Mapping[str, float], ours: str = "jaxnsfd") -> str:
    others = (f"{other / seconds[ours]:.2f}× {name}" for name, other in seconds.items() if name != ours)
    return f"{seconds[ours]:.3f} s; " + ", ".join(others)


def whole_command(*arguments: object, **environment: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of one `jaxnsfd` command."""
    began, words = time.perf_counter(), [sys.executable, "-m", "jaxnsfd", *map(str, arguments)]
    process = subprocess.Popen(
        words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | environment
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(words[2:])} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024
