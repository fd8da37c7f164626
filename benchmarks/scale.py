"""How time, memory and files grow with the field, and time with the number of workers.

python -m benchmarks.scale [--sizes 20 200 2000]
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.root import Store

SMALL = Scene(PsfField((512, 512)), stars=40, galaxies=40, cosmic_rays=5, hot_pixels=5)
SURVEY = Scene(PsfField((4612, 2048)), stars=500, galaxies=2500)
DISTINCT = 20  # small exposures; a larger field repeats them under other names
SURVEY_CCDS, SURVEY_EXPOSURES = 36, 16
SAMPLE_SECONDS = 0.2
MIB = 2**20


@dataclass(frozen=True)
class Run:
    """What one `fpfpipe run` cost."""

    wall: float
    first_result: float
    steady: float  # seconds for each exposure, once every worker has finished its first
    client_cpu: float  # the scheduler's included, which lives in the client's process
    client_memory: int
    worker_memory: int


def link_field(folder: Path, originals: list[Path], n: int) -> Path:
    folder.mkdir()
    for i in range(n):
        os.link(originals[i % len(originals)], folder / f"exposure{i:05}.fits")
    return folder


def measure(images: Path, store: Path, workers: int) -> Run:
    shutil.rmtree(store, ignore_errors=True)
    command = ["fpfpipe", "run", images, "-o", store, "--workers", str(workers)]
    start, client_cpu, client_memory, worker_memory = time.time(), 0.0, 0, 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as client:
        while client.poll() is None:
            with contextlib.suppress(psutil.Error):
                client_cpu = sum(client.cpu_times()[:2])
                client_memory = max(client_memory, client.memory_info().rss)
                worker_memory = max(
                    [worker_memory, *(child.memory_info().rss for child in client.children())]
                )
            with contextlib.suppress(psutil.TimeoutExpired):
                client.wait(SAMPLE_SECONDS)
    wall = time.time() - start
    commits = sorted(path.stat().st_mtime - start for path in store.glob("records/*.json"))
    assert len(commits) == len(os.listdir(images))
    steady = (commits[-1] - commits[workers]) / (len(commits) - 1 - workers)
    return Run(wall, commits[0], steady, client_cpu, client_memory, worker_memory)


def seconds(*arguments: str | Path) -> float:
    start = time.perf_counter()
    subprocess.run(["fpfpipe", *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def stored_files(store: Path) -> dict[int, int]:
    """The length of each file by its inode, so that a table and its link in centroids/ count once."""
    return {path.stat().st_ino: path.stat().st_size for path in store.rglob("*") if path.is_file()}


def grow_the_field(folder: Path, sizes: list[int]) -> None:
    originals = [folder / f"small{seed}.fits" for seed in range(DISTINCT)]
    for seed, path in enumerate(originals):
        write_exposure(path, SMALL, seed=seed)
    store, rows = folder / "store", []
    seconds("run", originals[0], "-o", folder / "compile")
    for n in sizes:
        images = link_field(folder / f"field{n}", originals, n)
        runs = [measure(images, store, workers=2) for _ in range(5 if n < 100 else 1)]  # short runs are noisy
        run = sorted(runs, key=lambda each: each.steady)[len(runs) // 2]
        files = sum(path.is_file() for path in store.rglob("*")) - 1
        rows.append(
            [
                f"{n:,}",
                f"{run.wall:.1f}",
                f"{run.first_result:.1f}",
                f"{run.steady * 1e3:.1f}",
                f"{run.client_cpu / n * 1e3:.1f}",
                f"{run.client_memory / MIB:.0f}",
                f"{run.worker_memory / MIB:.0f}",
                f"{files / n:.0f}",
                f"{seconds('status', store):.1f}",
                f"{seconds('run', images, '-o', store):.1f}",
            ]
        )
    header = ["exposures", "run, s", "first result, s", "ms per exposure", "client CPU, ms per exposure"]
    print_table(
        [*header, "client, MiB", "worker, MiB", "files per exposure", "status, s", "no-op run, s"], rows
    )


def side_by_side(images: Path) -> float:
    """Seconds for two runs that share nothing but the machine: the most that it can give two workers."""
    paths = sorted(images.iterdir())
    halves = [("run", *paths[i::2], "-o", images.with_name(f"half{i}"), "--workers", "1") for i in (0, 1)]
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda arguments: seconds(*arguments), halves))


def add_a_worker(folder: Path) -> None:
    write_exposure(folder / "survey.fits", [SURVEY] * SURVEY_CCDS)
    images, store = (
        link_field(folder / "survey", [folder / "survey.fits"], SURVEY_EXPOSURES),
        folder / "store",
    )
    n_ccds = SURVEY_CCDS * SURVEY_EXPOSURES
    runs = {workers: measure(images, store, workers) for workers in (1, 2)}
    rows = [
        [
            str(workers),
            f"{run.wall:.1f}",
            f"{runs[1].wall / run.wall:.2f}",
            f"{run.steady / SURVEY_CCDS * 1e3:.0f}",
            f"{run.client_cpu / n_ccds * 1e3:.1f}",
        ]
        for workers, run in runs.items()
    ]
    print_table(["workers", "run, s", "speed-up", "ms per CCD", "client CPU, ms per CCD"], rows)
    print(
        f"Two runs side by side, of one worker and half the field: {runs[1].wall / side_by_side(images):.2f}×"
    )
    size, stars = sum(stored_files(store).values()), sum(record.n_stars for record in Store(store).records())
    print(f"\nStored: {size / n_ccds / 1e6:.2f} MB for each CCD, {size / stars / 1e3:.1f} kB for each star")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 200, 2000])
    sizes = parser.parse_args().sizes
    print(describe_hardware())
    with tempfile.TemporaryDirectory() as name:
        print("\nExposures of one 512×512 CCD with 40 stars, on two workers:\n")
        grow_the_field(Path(name), sizes)
        print(f"\n{SURVEY_EXPOSURES} exposures of {SURVEY_CCDS} CCDs of 2048×4612 with 500 stars each:\n")
        add_a_worker(Path(name))


if __name__ == "__main__":
    main()
