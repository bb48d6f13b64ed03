"""Ending a command soon after Ctrl-C, even while a compiler or a kernel that cannot be interrupted is at work."""

import os
import signal
import socket
import sys
import threading
import time
from typing import Any

INTERRUPTED = 130
GRACE = 1.2  # the seconds in which a command may stop by itself, and tidy up


def say_stopped(advice: str) -> None:
    print(f"\nStopped. {advice}", file=sys.stderr, flush=True)


def watch_for_interrupt(advice: str, has_stopped: threading.Event) -> None:
    """Ends the process if it outlasts an interrupt. Stored work survives that, as it survives being killed."""
    ours, signals = socket.socketpair()
    signals.setblocking(False)
    signal.set_wakeup_fd(signals.fileno(), warn_on_full_buffer=False)

    def unless_interrupt(unraisable: Any) -> None:
        """An interrupt that falls into a finaliser is lost, and Python would print its traceback."""
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            sys.__unraisablehook__(unraisable)

    def watch() -> None:
        with ours, signals:
            while signal.SIGINT not in ours.recv(1):
                pass
            time.sleep(GRACE)
            try:
                if not has_stopped.is_set():
                    say_stopped(advice)
            finally:
                os._exit(INTERRUPTED)

    sys.unraisablehook = unless_interrupt
    threading.Thread(target=watch, daemon=True).start()
