"""The report's size, time and memory against the number of visits.

A few simulated visits of an 18-CCD camera are run once, and their records repeated under new names.
"""

import argparse
import dataclasses
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import fpfpipe
from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.demo.simulated import CCDS_IN_A_ROW, write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.root import Store, record_key

SHAPE = (1400, 620)
ROWS = 2


def write_mosaic(path: Path, seed: int, seeing: float = 3.4, stars: int = 170) -> None:
    """An exposure whose size, astigmatism and coma grow away from the middle of the camera."""
    scenes = []
    for row, column in np.ndindex(ROWS, CCDS_IN_A_ROW):
        place = complex((2 * column + 1) / CCDS_IN_A_ROW - 1, ((2 * row + 1) / ROWS - 1) / 2)
        field = PsfField.with_coma(
            seeing * (1 + 0.06 * abs(place) ** 2),
            shape=SHAPE,
            coma=0.08 * place,
            coma_gradient=0.03,
            shear=-0.04 * place**2,
            turbulence=0.008,
            seed=100 * seed + len(scenes),
        )
        scenes.append(Scene(field, stars, galaxies=200, cosmic_rays=8, hot_pixels=8, star_snr=(15, 9000)))
    write_exposure(path, scenes, seed=seed)


def repeat(original: Path, copy: Path, n: int) -> None:
    """Make a store of n visits, whose records point in turn to the results in `original`."""
    store = Store.open(shutil.copytree(original, copy))
    visits = list(store.visits())
    store.objects.delete(record_key(visit.visit) for visit in visits)
    for index in range(n):
        visit = dataclasses.replace(visits[index % len(visits)], visit=f"visit{index:05}")
        store.objects.write(record_key(visit.visit), visit.encode())


def measure(store: Path, page: Path) -> tuple[float, float]:
    """The CPU seconds and the peak memory in MB of `fpfpipe report`."""
    command = [sys.executable, "-m", "fpfpipe", "report", str(store), "-o", str(page)]
    before, peak = resource.getrusage(resource.RUSAGE_CHILDREN), 0
    process = psutil.Popen(command)
    while process.poll() is None:  # ru_maxrss would count this process too, from before the fork
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError("the report failed")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("visits", type=int, nargs="*", default=[1, 100, 1000])
    counts, rows = parser.parse_args().visits, []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # One in five has bad seeing, so that the page has its full share of close-ups.
        for seed, seeing in enumerate((3.4, 3.2, 3.6, 3.3, 5.0)):
            write_mosaic(folder / f"{seed}.fits", seed, seeing)
        fpfpipe.run(sorted(folder.glob("*.fits")), folder / "store", workers=1)
        for n in counts:
            repeat(folder / "store", folder / f"store{n}", n)
            stars = sum(
                ccd.n_psf_stars for each in Store(folder / f"store{n}").records() for ccd in each.ccds
            )
            seconds, memory = measure(folder / f"store{n}", folder / "page.html")
            size = (folder / "page.html").stat().st_size / 1e6
            rows.append([f"{n:,}", f"{stars:,}", f"{size:.1f}", f"{seconds:.0f}", f"{memory:.0f}"])
    print(describe_hardware(), end="\n\n")
    print_table(["visits", "PSF stars", "page (MB)", "CPU (s)", "peak memory (MB)"], rows)


if __name__ == "__main__":
    main()
