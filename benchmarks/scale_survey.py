"""What a survey costs the client and the scheduler. The workers are real, and their science is a sleep.

python -m benchmarks.scale_survey [headroom] [lone] [idle] [plan]
"""

import argparse
import itertools
import os
import resource
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import fpfpipe
from benchmarks.hardware import describe_hardware
from benchmarks.process import run_timed
from benchmarks.sleepers import CCDS, file_names, sleeping_cluster, sleeps
from benchmarks.table import print_table
from fpfpipe.graph.progress import Progress
from fpfpipe.process.tuning import tune_process
from tests.fields import write_field

PACKINGS = {"a file for each visit": True, "a file for each CCD": False}
LINKS_PER_FILE = 50_000  # ext4 allows 65,000


def write_inputs(folder: Path, n_visits: int, packed: bool) -> Path:
    """Files that are there to be listed and fingerprinted, in a folder for each night of 100 visits."""
    shutil.rmtree(folder, ignore_errors=True)
    paths = (
        folder / f"night{visit // 100:04}" / name
        for visit in range(n_visits)
        for name in file_names(visit, packed)
    )
    for night in range(0, n_visits, 100):
        (folder / f"night{night // 100:04}").mkdir(parents=True)
    for first in paths:
        first.write_bytes(bytes(2880))
        for path in itertools.islice(paths, LINKS_PER_FILE):
            os.link(first, path)
    return folder


def headroom(folder: Path, options: argparse.Namespace) -> None:
    workers, n_visits, rows = options.workers, options.workers * options.rounds, []
    print(
        f"\n{n_visits:,} visits of {CCDS} CCDs on {workers:,} workers that sleep {options.sleep} s a CCD:\n"
    )
    with sleeping_cluster(workers, options.sleep, folder / "template") as client:
        for packing, packed in PACKINGS.items():
            inputs = write_inputs(folder / "inputs", n_visits, packed)
            idle = _idle_share()
            cpu, start = time.process_time(), time.time()
            status = fpfpipe.run(inputs, folder / f"headroom{packed}", client)
            cpu, wall = time.process_time() - cpu, time.time() - start
            assert not status.failed
            edges = np.array(sleeps(client)).T
            busy = np.cumsum(np.repeat([1, -1], edges.shape[1])[np.argsort(edges.ravel())])
            # Dask spaces the heartbeats so that they take one share of the core, whatever the cluster.
            each = (cpu - idle * wall) / n_visits
            figures = [f"{wall:.0f}", f"{busy.max():,}", f"{cpu / n_visits * 1e3:.1f}", f"{idle:.1%}"]
            rows.append(
                [packing, *figures, f"{each * 1e3:.1f}", f"{(1 - idle) * options.ccd * CCDS / each:,.0f}"]
            )
    header = ["packing", "run, s", "most at work", "client, ms a visit", "its core when idle"]
    header += ["ms a visit beyond that", "workers kept busy"]
    print_table(header, rows)


def _idle_share(seconds: float = 20) -> float:
    """Of a core, that the scheduler takes with nothing to do."""
    cpu = time.process_time()
    time.sleep(seconds)
    return (time.process_time() - cpu) / seconds


def lone(folder: Path, options: argparse.Namespace) -> None:
    workers, rows = 16, []
    print(f"\nOne visit on {workers} workers that sleep {options.sleep} s a CCD:\n")
    with sleeping_cluster(workers, options.sleep, folder / "template") as client:
        for packing, packed in PACKINGS.items():
            fpfpipe.run(write_inputs(folder / "inputs", 1, packed), folder / f"lone{packed}", client)
            starts, ends = np.array(sleeps(client)).T
            at_once = max(np.sum((starts <= moment) & (moment < ends)) for moment in starts)
            rows.append([packing, str(at_once), f"{np.sum(ends - starts) / (ends.max() - starts.min()):.1f}"])
    print_table(["packing", "most at work", "speed-up"], rows)


def idle(folder: Path, options: argparse.Namespace) -> None:
    print("\nCPU seconds of `fpfpipe status`, and of a run with nothing to do. Neither has workers:\n")
    rows = []
    with sleeping_cluster(1, 0, folder / "template") as client:
        for (packing, packed), n_visits in itertools.product(PACKINGS.items(), options.visits):
            inputs, store = write_inputs(folder / "inputs", n_visits, packed), folder / "idle"
            assert not fpfpipe.run(inputs, store, client).failed
            commands = (["status", store], ["run", inputs, "-o", store])
            costs = [run_timed(["fpfpipe", *command]).cpu for command in commands]
            rows.append([packing, f"{n_visits:,}", *(f"{cost:.1f}" for cost in costs)])
            shutil.rmtree(store)
    print_table(["packing", "visits", "status", "run"], rows)


def plan(folder: Path, options: argparse.Namespace) -> None:
    print("\nA dry run on a list of files, one for each CCD. The files need not exist:\n")
    rows = []
    for n_files in options.files:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            rows.append([f"{n_files:,}", *fresh.submit(_plan_list, folder, n_files).result()])
    print_table(["files", "client, MiB", "client, ms a visit", "first visit planned, s"], rows)


def _plan_list(folder: Path, n_files: int) -> list[str]:
    tune_process()
    n_visits, planned = n_files // CCDS, list[float]()
    with (folder / "list.txt").open("w") as file:
        for visit in range(n_visits):
            file.writelines(f"{folder}/absent/{visit}/{name}\n" for name in file_names(visit, False))
    finish_visit = Progress.finish_visit

    def note_first(*arguments: object) -> None:
        planned[:] = planned or [time.time()]
        finish_visit(*arguments)

    Progress.finish_visit = note_first
    with sleeping_cluster(1, 0, folder / "template") as client:
        cpu, start = time.process_time(), time.time()
        status = fpfpipe.run(f"@{folder}/list.txt", folder / "dry", client, dry_run=True)
        assert f" {n_visits * CCDS:,} exposures" in repr(status)
        cpu = time.process_time() - cpu
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [f"{memory:.0f}", f"{cpu / n_visits * 1e3:.1f}", f"{planned[0] - start:.1f}"]


def main() -> None:
    parts = {part.__name__: part for part in (headroom, lone, idle, plan)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--workers", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=8, help="visits for each worker")
    parser.add_argument("--ccd", type=float, default=0.09, help="the seconds that a real CCD takes")
    parser.add_argument(
        "--sleep", type=float, default=0.4, help="longer, so that two cores can serve them all"
    )
    parser.add_argument("--visits", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--files", type=int, nargs="+", default=[500_000, 5_000_000])
    options = parser.parse_args()
    tune_process()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    print(describe_hardware())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_timed(["fpfpipe", "run", *write_field(folder / "real", 1), "-o", folder / "template"])
        for part in options.parts:
            parts[part](folder, options)


if __name__ == "__main__":
    main()
