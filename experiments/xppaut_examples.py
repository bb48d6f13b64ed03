"""The .ode files of a folder, each beside XPPAUT's own trajectory. It needs the program xppaut.

    python -m experiments.xppaut_examples /usr/share/doc/xppaut/examples/ode

XPPAUT runs each differential equation twice, at a 20th and a 40th of the file's step or less, or else with CVODE at two
tolerances. The variables are compared with ours up to the file's total time, or for as long as those two runs agree,
since no solver can follow a chaotic trajectory further. A map is compared over its first steps. Many files start at an
equilibrium, which would hide a wrong equation, so each is also run from a start nearby.
"""

import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import jaxnsfd

FOLLOWED = 1e-3  # the largest error of a trajectory that follows XPPAUT's, as a share of each variable's size
AGREED = FOLLOWED / 10  # between XPPAUT's two runs
TOLERANCES = {"rtol": 1e-13, "atol": 1e-14}  # at the defaults, chaos could magnify our own error beyond XPPAUT's
MAP_STEPS = 30  # a chaotic map that doubles a rounding error in each step is still right to seven digits
ROWS, FEWEST_ROWS = 200, 20
FEWEST_STEPS = 100  # between two rows
# With named sets XPPAUT would run each of them, and with "only" it would leave out columns.
LEFT_OUT = re.compile(r"(?im)^(set|only) +[^= ](.*\\ *\n)*.*$")
END = re.compile(r"(?im)^(done|d) *$|\Z")


def option(text: str, name: str, default: float) -> float:
    values = re.findall(rf"(?im)^@.*[ ,]{name}=([-+.\de]+)", text)
    return float(values[-1]) if values else default


def ended(text: str, lines: str) -> str:
    return END.sub(f"\n{lines}\ndone\n", text, count=1)


def xppaut(text: str, options: str, variables: int) -> np.ndarray:
    """The rows of the variables, with the options in place of the file's."""
    last = f"@ {options}\n@ bound=1e30,trans=0,maxstor=100000,output=output.dat"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.ode").write_text(ended(LEFT_OUT.sub("", text), last))
        subprocess.run(["xppaut", "model.ode", "-silent"], cwd=folder, input=b"", capture_output=True, timeout=300)
        output = Path(folder, "output.dat")
        return np.loadtxt(output, ndmin=2)[:, 1 : 1 + variables] if output.exists() else np.empty((0, variables))


def errors(rows: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The largest error in each row, as a share of the size that its variable has reached by then."""
    count = min(len(rows), len(truth))
    sizes = np.maximum.accumulate(np.abs(truth[:count]))
    sizes = np.maximum(sizes, FOLLOWED * sizes.max(initial=FOLLOWED, axis=1, keepdims=True))
    return (np.abs(rows[:count] - truth[:count]) / sizes).max(axis=1)


def converged(text: str, variables: int) -> tuple[np.ndarray, float]:
    """XPPAUT's rows while its two runs agree, and the time between them. Too few call for CVODE, or a shorter run."""
    for total in option(text, "total", 20) / np.array([1, 10, 100]):
        spacing = float(total) / ROWS
        steps = max(FEWEST_STEPS, int(np.ceil(20 * spacing / abs(option(text, "dt", 0.05)))))
        for runs in (
            [f"meth=rungekutta,dt={spacing / n},nout={n}" for n in (steps, 2 * steps)],
            [f"meth=cvode,dt={spacing},toler={x},atoler={x}" for x in (1e-8, 1e-9)],
        ):
            coarse, fine = (xppaut(text, f"total={total},{options}", variables) for options in runs)
            if (agreed := np.argmin([*(errors(coarse, fine) < AGREED), False])) > FEWEST_ROWS:
                return fine[: min(agreed, ROWS + 1)], spacing
    return np.empty((0, variables)), 0


def compared(model: jaxnsfd.Model, text: str, variables: int) -> tuple[float, float]:
    """The largest error, and the time over which it was measured. The error is NaN if XPPAUT gives no trajectory."""
    if model.kind == "map":
        truth, spacing = xppaut(text, f"total={MAP_STEPS},nout=1", variables), 1.0
        span = {"steps": len(truth) - 1}
    else:
        truth, spacing = converged(text, variables)
        span = {"until": spacing * (len(truth) - 1), "points": len(truth), **TOLERANCES}
    if len(truth) < 2:
        return np.nan, 0
    rows = jaxnsfd.simulate(model, **span).states[:, :variables]
    return errors(rows, truth).max() if len(rows) == len(truth) else np.inf, spacing * (len(truth) - 1)


def verdict(path: Path) -> tuple[str, str]:
    text = path.read_text(errors="replace")
    try:
        model = jaxnsfd.load_model(path)
        # A parameter that a flag sets is a variable here, but XPPAUT does not print it.
        names = [x for x in model.variables if not re.search(rf"(?im)^p\w* +(.*[ ,])?{x}=", text)]
        moved = {name: model.start[name] + (1 + place % 3) / 64 for place, name in enumerate(names)}
        lines = "\n".join(f"init {name}={value}" for name, value in moved.items())
        own, time = compared(model, text, len(names))
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, path.name)).write_text(ended(text, lines))
            nearby = compared(jaxnsfd.load_model(copy), copy.read_text(), len(names))[0]
    except jaxnsfd.InputError as error:
        return "refused", str(error).removeprefix(f"{path}: ")
    outcome = "not judged" if np.isnan(own) else "followed" if np.nanmax([own, nearby]) < FOLLOWED else "differs"
    return outcome, f"{own:.1e} up to t = {time:g} of {option(text, 'total', 20):g}, and {nearby:.1e} from nearby"


def main(paths: list[Path]) -> None:
    warnings.simplefilter("ignore")
    counts = Counter()
    for path in (file for given in paths for file in (sorted(given.glob("*.ode")) if given.is_dir() else [given])):
        outcome, detail = verdict(path)
        counts[outcome] += 1
        print(f"{path.name:20} {outcome:10} {detail}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]])
