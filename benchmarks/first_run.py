"""What the first `fpfpipe demo` after an install costs over the second.

    python -m benchmarks.first_run [PYTHON ...]

Each further PYTHON is that of another install, such as an earlier release, to set beside this one.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.hardware import describe_hardware
from benchmarks.process import Cost, run_timed
from benchmarks.table import print_table


def first_and_second(python: str) -> list[Cost]:
    """The demo twice, each time into a new store, with a cache of kernels that is empty at first."""
    with tempfile.TemporaryDirectory() as folder:
        demo = ["env", f"NUMBA_CACHE_DIR={folder}/cache", "FPFPIPE_KERNELS=", python, "-m", "fpfpipe", "demo"]
        return [run_timed([*demo, store], Path(folder)) for store in ("first.fpf", "second.fpf")]


def main() -> None:
    print(describe_hardware(), end="\n\n")
    costs = {python: first_and_second(python) for python in [sys.executable, *sys.argv[1:]]}
    waits = {python: first.wall - second.wall for python, (first, second) in costs.items()}
    rows = []
    for python, (first, second) in costs.items():
        seconds = (first.wall, second.wall, waits[python], first.cpu - second.cpu)
        ratio = waits[sys.executable] / waits[python]
        rows.append([python, *(f"{value:.1f}" for value in seconds), f"{ratio:.2f}"])
    print_table(["install", "first (s)", "second (s)", "wait (s)", "its CPU (s)", "our wait over its"], rows)


if __name__ == "__main__":
    main()
