"""SIGKILL a run at random moments, and check after each that the store holds only whole, right results.

python -m benchmarks.kills [--kills 50] [--visits 12]

Whenever the store is complete it is compared with an undisturbed run's. It is then emptied, or redone with
another method, so that kills strike first runs and replacements alike. Each visit is a file for each CCD.
"""

import argparse
import itertools
import random
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import pandas as pd

from fpfpipe.store.status import read_status
from tests.fields import assert_same_results, centroids, cli, unpack_visit, write_visit
from tests.processes import kill_run, running, wait_until

METHODS = ("pooled", "fpf3")
LATEST_KILL = 0.8  # seconds after the workers' first draft


def check_whole(store: Path, references: list[pd.DataFrame]) -> None:
    """Each visit that a reader sees, with fpfpipe or without, is all of one undisturbed result."""
    if not list(store.glob("records/*.json")):
        return
    assert not read_status(store).failed
    for table in (centroids(store), pd.read_parquet(store / "centroids")):
        for name, rows in table.groupby("visit"):
            wholes = [each[each.visit == name].reset_index(drop=True) for each in references]
            assert any(rows.reset_index(drop=True).equals(whole) for whole in wholes), name


def disturb(images: Path, store: Path, method: str, chance: random.Random) -> str:
    """Run, and say at which point the run was killed, or that it finished first."""
    before = set(store.glob("exposures/*/*"))
    with running(images, "-o", store, "--method", method, "--workers", "2") as run:
        moment = "at work" if chance.random() < 0.8 else "starting"
        if moment == "at work":
            wait_until(lambda: run.poll() is not None or _has_new_draft(store, before))
        try:
            _, errors = run.communicate(timeout=chance.uniform(0, LATEST_KILL))
        except subprocess.TimeoutExpired:
            kill_run(run, with_workers=chance.random() < 0.5)
            return moment
        assert run.returncode == 0, errors
        return "finished"


def _has_new_draft(store: Path, before: set[Path]) -> bool:
    try:
        return bool(set(store.glob("exposures/*/*")) - before)
    except FileNotFoundError:  # the run is clearing an old draft away
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--visits", type=int, default=12)
    options = parser.parse_args()
    chance, tally, start = random.Random(0), Counter[str](), time.monotonic()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        images, store = folder / "images", folder / "store"
        for number in range(1, options.visits + 1):
            unpack_visit(write_visit(folder / f"{number}.fits", number), images)
        for method in METHODS:
            cli("run", images, "-o", folder / method, "--method", method).check_returncode()
        references = [centroids(folder / method) for method in METHODS]

        for method in itertools.cycle(METHODS):
            while tally["at work"] + tally["starting"] < options.kills:
                tally[outcome := disturb(images, store, method, chance)] += 1
                check_whole(store, references)
                if outcome == "finished":
                    break
            else:
                cli("run", images, "-o", store, "--method", method).check_returncode()
            assert_same_results(store, folder / method)
            tally["compared"] += 1
            if tally["at work"] + tally["starting"] >= options.kills:
                break
            if method == METHODS[-1]:
                shutil.rmtree(store)
    print(
        f"{tally['at work']} kills at work and {tally['starting']} while starting: readers saw only whole "
        f"results, and all {tally['compared']} finished stores equal an undisturbed run's "
        f"({time.monotonic() - start:.0f} s)"
    )


if __name__ == "__main__":
    main()
