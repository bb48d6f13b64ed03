"""python -m experiments.benchmarks [NAME ...]. Run it while the machine does nothing else."""

import argparse
import subprocess
import sys

NAMES = ["everyday", "gallery", "phases", "equilibria", "oscillators", "published", "switches", "networks"]
NAMES += [
    "chains",
    "scale",
    "devices",
    "ensemble",
    "patankar",
    "fitting",
    "sweeps",
    "draws",
    "exploring",
    "deriving",
    "bifurcations",
    "tipping",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if not set(names) <= set(NAMES):
        parser.error(f"choose from {', '.join(NAMES)}")
    for name in names:  # each in a process of its own, since a command inherits its parent's peak of memory
        print(f"== {name}", flush=True)
        subprocess.run([sys.executable, "-c", f"from experiments.benchmarks.{name} import main; main()"], check=True)
