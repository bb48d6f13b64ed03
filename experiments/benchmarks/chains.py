"""How the phases of a first command grow with a stiff model: chains of saturating conversions, of 25 to 100 species."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

SAMPLES = 1000


def chain(size: int) -> str:
    """The model's file. The rate constants are spread over five decades."""
    flows = [f"{10 ** (i * 7 % 11 / 2 - 1):.3g}*x{i}/(1 + x{i})" for i in range(size)]
    equations = [f'x{i} = "{gain} - {loss} - x{i}/100"' for i, (gain, loss) in enumerate(zip(["0.05", *flows], flows))]
    return "\n".join(["[equations]", *equations, "[box]", *(f"x{i} = [0, 1]" for i in range(size))])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for size in (25, 50, 100):
            (path := Path(folder, "chain.toml")).write_text(chain(size))
            print(f"{size} species:", flush=True)
            command = [sys.executable, "-m", "experiments.benchmarks.phases", str(path), "--samples", str(SAMPLES)]
            subprocess.run(command, env=os.environ | {"JAXNSFD_CACHE": ""}, check=True)
