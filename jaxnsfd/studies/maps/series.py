"""A folder for a series of maps, such as an audit or a sweep. Each map resumes on its own."""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxnsfd.jobs.folder import locked, refuse_to_replace, replacing, write_text
from jaxnsfd.jobs.journal import is_of_another_release, refuse_to_resume
from jaxnsfd.jobs.pictures import remove_vector_pictures
from jaxnsfd.jobs.runner import Runner
from jaxnsfd.quiet import quietly
from jaxnsfd.records import json_parts, plain, to_json
from jaxnsfd.studies.maps.job import Job, run
from jaxnsfd.studies.maps.result import Basins, read_from
from jaxnsfd.studies.maps.store import FORMAT_VERSION, STORE, UNFINISHED, load_basins

REPLACEMENT = "replacement.unfinished"  # where a job that is to replace another works until it is whole
OF_A_MAP = (STORE, UNFINISHED, ".replaced", "summary.json", ".lock")
PARTS, PLANE_STORE = "sweep.parts", "sweep.zarr"  # the work on a sweep over several parameters, and its labels
TIPPING_PARTS, TIPPING_STORE = "tipping.parts", "tipping.zarr"  # the same for the chances under noise
OF_A_SERIES = (PARTS, PLANE_STORE, TIPPING_PARTS, TIPPING_STORE)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _remove_maps(runs: Path) -> None:
    """What else the user keeps there stays."""
    for folder in runs.glob("*/"):
        if (folder / STORE).exists() or (folder / UNFINISHED).exists():
            for name in OF_A_MAP:
                _remove(folder / name)
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def new_store(path: Path, attributes: dict[str, Any]) -> Iterator[Any]:
    """A Zarr group to fill, which takes the place of an earlier one only once it is whole."""
    import zarr

    draft = path.with_name(f".{path.name}")
    yield zarr.create_group(draft, overwrite=True, attributes=plain({**attributes, "format_version": FORMAT_VERSION}))
    with quietly():  # that consolidation is not yet in Zarr's third specification
        zarr.consolidate_metadata(draft)
    shutil.rmtree(path, ignore_errors=True)
    draft.rename(path)


@dataclass
class Series:
    runner: Runner
    kind: str
    identity: dict[str, Any]
    folder: Path | None = None
    work: Path | None = None  # where the maps are made: `folder`, unless that holds an earlier result
    resumed: int | None = None
    maps: dict[str, Basins] = field(default_factory=dict)

    def map(self, name: str, job: Job) -> Basins:
        self.maps[name] = basins = run(job, self.runner, self.work / "runs" / name if self.work else None, False)
        if self.resumed is not None:
            self.resumed += basins.resumed or 0
        return basins

    def _replace(self, folder: Path, work: Path) -> None:
        for name in ("job.json", "summary.json", f"{self.kind}.png"):
            _remove(folder / name)
        remove_vector_pictures(folder, self.kind)
        _remove_maps(folder / "runs")
        for name in OF_A_SERIES:
            _remove(folder / name)
            if (work / name).exists():
                (work / name).replace(folder / name)
        for name, basins in self.maps.items():
            (place := folder / "runs" / name).mkdir(parents=True, exist_ok=True)
            for part in (work / "runs" / name).iterdir():
                part.replace(place / part.name)
            read_from(basins, load_basins(place))
        (work / "job.json").replace(folder / "job.json")
        shutil.rmtree(work)

    def finish(self, summary: Callable[[], dict[str, Any]]) -> None:
        """Writes the summary of the finished series. Only now does an earlier result give way."""
        if self.folder and self.work:
            if self.work != self.folder:
                self._replace(self.folder, self.work)
            with replacing(self.folder / "summary.json") as draft, draft.open("w", encoding="utf-8") as file:
                file.writelines(json_parts(summary(), indent=1))


def _holds(folder: Path, job: dict[str, Any]) -> bool:
    try:
        return bool(json.loads((folder / "job.json").read_text(encoding="utf-8")) == job)
    except (FileNotFoundError, ValueError):
        return False


def _is_half_done_by_another_release(folder: Path) -> bool:
    if any(map(is_of_another_release, folder.glob(f"runs/*/{UNFINISHED}"))):
        return True
    return any(folder.glob(f"{PARTS}/*.npz")) and not (folder / "summary.json").exists()


def _claim(folder: Path, kind: str, identity: dict[str, Any], force: bool) -> Path:
    """The folder to work in."""
    job, work = plain({"command": kind, **identity}), folder
    for place in (folder / REPLACEMENT, folder):
        if _holds(place, job):
            if not _is_half_done_by_another_release(place):
                return place
            if not force:
                raise refuse_to_resume(place)
    if any(
        (folder / name).exists()
        for name in ("job.json", "runs", "summary.json", f"{kind}.png", STORE, REPLACEMENT, *OF_A_SERIES)
    ):
        if not force:
            raise refuse_to_replace(folder, "holds a different job")
        _remove(work := folder / REPLACEMENT)
        work.mkdir()
    write_text(work / "job.json", to_json(job, indent=1) + "\n")
    return work


@contextmanager
def series(runner: Runner, out: Any, kind: str, identity: dict[str, Any], force: bool) -> Iterator[Series]:
    if out is None:
        yield Series(runner, kind, identity)
        return
    with locked(Path(out)):
        yield Series(runner, kind, identity, Path(out), _claim(Path(out), kind, identity, force), 0)
