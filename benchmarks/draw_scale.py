"""The time and memory of the whole command `fpfpipe draw`, as the table and the store grow.

python -m benchmarks.draw_scale [FOLDER] [--rows N ...]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq

import fpfpipe
from benchmarks.draw_field import make_store, make_table
from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.demo.simulated import PIXEL_SCALE, write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField

SMALL_CCD = 256  # px
SURVEY_ROWS = 1_000_000

# A process that is forked from this one would start with its peak of memory.
_MEASURE = """import json, resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss]))"""


def measure(store: Path, table: Path, *options: str) -> list[str]:
    """The CPU time is that of all its processes, and the memory that of the largest."""
    out = table.with_name("out")
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "fpfpipe", "draw", store, "--at", table, "-o", out, "--workers", "1"]
    cpu, peak = json.loads(subprocess.check_output([sys.executable, "-c", _MEASURE, *command, *options]))
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    n_objects, n_rows = (pyarrow.dataset.dataset(each).count_rows() for each in (table, out / "shapes"))
    shutil.rmtree(out)
    return [f"{n_objects:,}", f"{n_rows:,}", f"{cpu:.1f}", f"{n_rows / cpu:,.0f}", f"{megabytes:.0f}"]


def make_survey(folder: Path, n_visits: int) -> tuple[Path, Path]:
    """Visits of one small CCD all over the sky, and a table in no order with equally many objects on each."""
    root, rng = folder / f"survey-{n_visits}", np.random.default_rng(0)
    if not (table := root / "objects.parquet").exists():
        os.makedirs(root / "exposures", exist_ok=True)
        ra, dec = rng.uniform((0, -80), (360, 80), (n_visits, 2)).T
        scene = Scene(PsfField((SMALL_CCD, SMALL_CCD), fwhm=3.5), 12, 0, 0, 0, star_snr=(100, 1000))
        for number, pointing in enumerate(zip(ra, dec, strict=True)):
            write_exposure(root / "exposures" / f"{number:04}.fits", scene, seed=number, pointing=pointing)
        fpfpipe.run(root / "exposures", root / "store", workers=1)
        visit = rng.integers(n_visits, size=SURVEY_ROWS)
        east, north = rng.uniform(-0.5, 0.5, (2, SURVEY_ROWS)) * SMALL_CCD * PIXEL_SCALE
        columns = {"ra": (ra[visit] + east / np.cos(np.radians(dec[visit]))) % 360, "dec": dec[visit] + north}
        pq.write_table(pa.table(columns), table, row_group_size=500_000)
    return root / "store", table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the simulated stores and tables")
    parser.add_argument("--rows", nargs="+", type=int, default=[1_000_000, 10_000_000])
    parser.add_argument("--visits", nargs="*", type=int, default=[200])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        store, least, most = make_store(folder), min(options.rows), max(options.rows)
        measure(store, make_table(folder, 1000), "--stamps")  # compiles the kernels
        rows = [["start-up", *measure(store, make_table(folder, 1000))]]
        rows += [["one visit", *measure(store, make_table(folder, n))] for n in options.rows]
        rows += [
            ["on two Dask workers", *measure(store, make_table(folder, n), "--workers", "2")]
            for n in (least, most)
        ]
        rows += [["objects all over the sky", *measure(store, make_table(folder, most, elsewhere=True))]]
        rows += [[f"{n} visits", *measure(*make_survey(folder, n))] for n in options.visits]
        rows += [["one visit, `--stamps`", *measure(store, make_table(folder, least // 4), "--stamps")]]
    print(describe_hardware(), end="\n\n")
    print_table(["", "objects", "rows written", "CPU, s", "rows a second", "peak memory, MB"], rows)


if __name__ == "__main__":
    main()
