"""An output folder: one writer at a time, and no file that is half written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from jaxnsfd.errors import InputError


@contextmanager
def writing(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise InputError(
            f"cannot write to {place}: {error.strerror}. Finished work is kept. "
            "Free some space or choose another place, then run the same command again."
        ) from error


def _check_locks(folder: Path) -> None:
    """Some versions of filelock take a file system with no locks for another process that holds the lock."""
    if os.name != "posix":
        return
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            raise InputError(
                f"the file system of {folder} cannot lock files ({error.strerror}), so two jobs could spoil each "
                "other's results. Choose an --out on a local disk, or have it mounted with locks (flock, on Lustre)."
            ) from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Locks a folder. The operating system holds the lock, so it ends with its process, however that ends."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. --out needs a folder.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _check_locks(folder)
        try:
            held = FileLock(folder / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(f"another process is writing to {folder}. Wait for it, or choose another --out.") from None
        with held:
            yield


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write to, which takes the path's place only once it is whole."""
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    with writing(path):
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def holds_text(path: Path, text: str) -> bool:
    """Whether writing the text there would lose nothing."""
    with writing(path):
        return path.is_file() and path.read_text(encoding="utf-8", errors="replace") == text


def refuse_to_replace(path: Path, reason: str = "already exists") -> InputError:
    return InputError(f"{path} {reason}. Choose another --out, or add --force (force=True) to replace it.")


def check_new_file(path: Path, force: bool) -> None:
    """Says now, and not after the work, if the file cannot be written."""
    if path.exists() and not force:
        raise refuse_to_replace(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
