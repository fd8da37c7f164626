"""Two inputs that cost more than the usual: a gzipped exposure on four workers, and a crowded CCD.

    python -m benchmarks.heavy_inputs [--ccds 36] [--folder FOLDER] [--beside PYTHON]

Needs what `pipeline_speed` needs. PYTHON is that of another install, such as an earlier release.
"""

import argparse
import gzip
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.exposures import exposure
from benchmarks.hardware import describe_hardware
from benchmarks.pipeline_speed import RACE_HEADER, print_stages, race, time_stages, use_one_core
from benchmarks.process import run_timed
from benchmarks.table import print_table

WORKERS = 4


def one_pass(packed: Path) -> float:
    """CPU seconds to unpack the file once with zlib, and keep nothing."""
    start = time.process_time()
    with gzip.open(packed) as stream:
        while stream.read1(1 << 20):
            pass
    return time.process_time() - start


def cpu_of_run(python: str, image: Path, scratch: Path) -> float:
    shutil.rmtree(scratch / "store", ignore_errors=True)
    return run_timed(
        [python, "-m", "fpfpipe", "run", image, "-o", "store", f"--workers={WORKERS}"], scratch
    ).cpu


def print_gzip(pythons: list[str], folder: Path, ccds: int, scratch: Path) -> None:
    images = [exposure(folder, "survey", ccds, form) for form in ("float32", "gzip")]
    once, rows = one_pass(images[1]), []
    for python in pythons:
        cpu_of_run(python, exposure(folder, "small"), scratch)  # which may have to compile
        plain, packed = (cpu_of_run(python, image, scratch) for image in images)
        rows.append(
            [python, f"{plain:.1f}", f"{packed:.1f}", f"{once:.1f}", f"{(packed - plain) / once:.1f}"]
        )
    header = ["plain", "gzip", "one pass of zlib", "what gzip adds, in passes"]
    print_table([f"CPU s, {ccds} CCDs on {WORKERS} workers", *header], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ccds", type=int, default=36, help="in the gzipped exposure")
    parser.add_argument("--folder", type=Path, help="keep the simulated files here, for the next time")
    parser.add_argument("--beside", metavar="PYTHON", action="append", default=[])
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    print(describe_hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (folder := (options.folder or scratch).absolute()).mkdir(exist_ok=True)
        print_gzip([sys.executable, *options.beside], folder, options.ccds, scratch)

        crowded = exposure(folder, "crowded")
        use_one_core()
        time_stages(crowded)  # loads the kernels here
        print_table(RACE_HEADER, [race(crowded, scratch).row("20,000 stars")])
        print_stages({"20,000 stars": time_stages(crowded)})


if __name__ == "__main__":
    main()
