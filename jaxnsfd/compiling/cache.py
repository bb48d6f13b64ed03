"""The folder of compiled code. Whatever is wrong with it costs time and nothing else.

What it holds is run as code, so a file counts only if it is whole, and no other user can have written it.
"""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import platformdirs

from jaxnsfd.compiling.constants import MOST_BYTES
from jaxnsfd.compiling.identity import key_of

T = TypeVar("T")
OURS = re.compile(r"[0-9a-f]{64}\.(kernel|\w+\.part)")  # nothing else in the folder is ever removed


def folder() -> Path | None:
    """The folder of the cache, or None if the cache is turned off."""
    given = os.environ.get("JAXNSFD_CACHE")
    if given is None:
        return platformdirs.user_cache_path("jaxnsfd", appauthor=False)
    return Path(os.path.expanduser(given)) if given else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows guards a user's folders by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    if (place := folder()) is None or not os.path.isfile(path := place / f"{key}.kernel"):
        return None
    with suppress(OSError), path.open("rb") as file:
        if _is_private(os.fstat(file.fileno())):
            seal, content = file.read(hashlib.sha256().digest_size), file.read(MOST_BYTES)
            if seal == _seal(key, content):
                with suppress(OSError):
                    os.utime(path)
                return content
    return None


def _make_room(place: Path, needed: int) -> None:
    files = []
    for entry in os.scandir(place):
        with suppress(OSError):  # another process may just have removed it
            if OURS.fullmatch(entry.name):
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    for _, size, path in sorted(files, reverse=True):
        if (needed := needed + size) > MOST_BYTES:
            with suppress(OSError):
                os.unlink(path)


def write(key: str, content: bytes) -> None:
    """Stores code under a key. The file appears at once, so another process sees all of it or none."""
    if (place := folder()) is None or len(content) > MOST_BYTES:
        return
    with suppress(OSError):
        place.mkdir(0o700, parents=True, exist_ok=True)
        _make_room(place, len(content))
        handle, part = tempfile.mkstemp(".part", f"{key}.", place)
        try:
            with open(handle, "wb") as file:
                file.write(_seal(key, content) + content)
            os.replace(part, place / f"{key}.kernel")
        finally:
            Path(part).unlink(missing_ok=True)


def kept(
    parts: tuple[Any, ...], make: Callable[[], T], encode: Callable[[T], bytes], decode: Callable[[bytes], T]
) -> T:
    """What depends on these parts alone: from the folder if it is there, and otherwise made and stored."""
    key = key_of(*parts) if folder() else None
    if key and (stored := read(key)):
        with suppress(Exception):  # it is made afresh, whatever has kept it from loading
            return decode(stored)
    made = make()
    if key:
        with suppress(Exception):  # not every back end can write its code out
            write(key, encode(made))
    return made
