"""A whole `derive` command beside a `basins` command on the same model. Both write their files, with no cache."""

import statistics
import tempfile
from collections.abc import Sequence
from pathlib import Path

from experiments.benchmarks.timing import whole_command

MODELS = Path(__file__).parent / "models"
EPIDEMIC = MODELS / "eight_compartments.toml"
CASES = [
    ("mutualism", ()),
    ("mapk_switch", ()),
    (MODELS / "four_competitors.toml", ()),
    (MODELS / "squid_axon.toml", ()),
    (EPIDEMIC, ("--infected", "E,Q,A,I,H")),
    (EPIDEMIC, ("--infected", "E,Q,A,I,H", "--scheme", "rk4")),
    (EPIDEMIC, ("--infected", "E,Q,A,I,H", "--scheme", "mprk43")),
]


def beside_basins(command: str, model: str | Path, options: Sequence[object], rounds: int = 3) -> str:
    """The command's median seconds and its memory, and its cost in `basins` commands."""
    runs: dict[str, list[tuple[float, float]]] = {command: [], "basins": []}
    for _ in range(rounds):
        for name, words in ((command, options), ("basins", ())):
            with tempfile.TemporaryDirectory() as out:
                runs[name].append(whole_command(name, model, *words, "--out", out, JAXNSFD_CACHE=""))
    ours, theirs = (statistics.median(seconds for seconds, _ in found) for found in runs.values())
    megabytes, words = max(peak for _, peak in runs[command]), " ".join(map(str, options))
    return f"{Path(model).stem} {words}: {ours:.1f} s, {megabytes:.0f} MB, {ours / theirs:.2f} times basins"


def main() -> None:
    for model, options in CASES:
        print(beside_basins("derive", model, ("--dt", 0.1, *options)), flush=True)
