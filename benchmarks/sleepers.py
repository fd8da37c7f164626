"""Real Dask workers whose science is a sleep, so that one small machine can hold a thousand of them.

They group files by name without opening them, sleep for each CCD, and store a copy of a real visit's result.
All else is fpfpipe's own: the listing, the plan, the messages, the records and the commits.
"""

import asyncio
import contextlib
import dataclasses
import logging
import os
import pickle
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import dask.config
from distributed import Client, Worker

from fpfpipe.clusters.background import in_background
from fpfpipe.clusters.scheduler import LOOPBACK, UNWATCHED, run_scheduler
from fpfpipe.clusters.watch import open_client
from fpfpipe.graph import drafts
from fpfpipe.graph.settle import finish, kept_records, status_of
from fpfpipe.graph.stored import Stored
from fpfpipe.graph.work import Draft, Job, Work
from fpfpipe.inputs.cameras import visits
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.process.tuning import tune_process
from fpfpipe.store.objects import new_token
from fpfpipe.store.root import Store, visit_folder

CCDS = 62
WORKERS_PER_PROCESS = 250
# On a busy machine, workers that share a process may be slow to answer.
SETTINGS = UNWATCHED | {"distributed.scheduler.worker-ttl": None, "distributed.comm.timeouts.connect": "300s"}


def file_names(visit: int, packed: bool) -> list[str]:
    """A visit's one file, or its file for each CCD."""
    return [f"D{visit:08}.fits"] if packed else [f"D{visit:08}_c{ccd:02}.fits" for ccd in range(1, CCDS + 1)]


@contextlib.contextmanager
def sleeping_cluster(workers: int, seconds_per_ccd: float, template: Path) -> Iterator[Client]:
    """A scheduler in this process, as a run has it. `template` is a store that holds one real visit."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(SETTINGS))
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        address = stack.enter_context(in_background(run_scheduler(LOOPBACK))).address
        for first in range(0, workers, WORKERS_PER_PROCESS):
            arguments = [address, min(WORKERS_PER_PROCESS, workers - first), seconds_per_ccd, template]
            host = subprocess.Popen([sys.executable, "-m", __name__, *map(str, arguments)])
            stack.callback(host.wait)
            stack.callback(host.kill)
        client = stack.enter_context(open_client(address))
        while len(client.nthreads()) < workers:
            time.sleep(1)
        yield client


def sleeps(client: Client) -> list[tuple[float, float]]:
    """When each sleep since the last call began and ended."""
    taken = client.run(
        lambda: [sys.modules["__main__"].SLEEPS.pop() for _ in sys.modules["__main__"].SLEEPS[:]]
    )
    return [span for spans in taken.values() for span in spans]


SLEEPS: list[tuple[float, float]] = []


class _Sleeper:
    def __init__(self, seconds_per_ccd: float, template: Path) -> None:
        self._seconds, self._template = seconds_per_ccd, template
        (self._real,) = Store.open(template).visits()

    def _sleep(self, n_ccds: int) -> None:
        start = time.time()
        time.sleep(n_ccds * self._seconds)
        SLEEPS.append((start, time.time()))

    def process_share(self, work: Work, packed: bytes, start: int, stop: int) -> list[None]:
        self._sleep(stop - start)
        return []

    def join_shares(self, work: Work, packed: bytes, *shares: list[None]) -> list[Draft]:
        job: Job = pickle.loads(packed)
        if not shares:
            self._sleep(sum(job.n_ccds.values()))
        folder = f"{visit_folder(job.request.visit)}/{new_token()}"
        for stage in self._real.stages.values():
            for name in stage.objects:
                copy = Path(work.store.objects.url, folder, name)
                copy.parent.mkdir(parents=True, exist_ok=True)
                os.link(self._template / stage.folder / name, copy)
        stages = {name: dataclasses.replace(each, folder=folder) for name, each in self._real.stages.items()}
        stored, records = Stored(work.store, job.request, job.members), []
        for record in kept_records(job, stored):
            real = self._real.exposures[0].ccds[0]
            ccds = [
                dataclasses.replace(real, hdu=hdu, detector=name) for hdu, name in record.detectors.items()
            ]
            stamps = dataclasses.replace(stages["stamps"], inputs=job.members[record.exposure].inputs)
            records.append(dataclasses.replace(record, stages=stages | {"stamps": stamps}, ccds=ccds))
        return [finish(work, job, stored, records, status_of(work, job, stored, records))]


def _identify(files: ExposureFiles, *settings: object) -> visits.Identity:
    visit, *ccd = re.findall(r"\d+", files.stem)
    detectors = {1: ccd[0]} if ccd else {hdu: f"{hdu:02}" for hdu in range(1, CCDS + 1)}
    return visits.Identity(f"DECam-{visit}", "", detectors)


def _host(arguments: Sequence[str]) -> None:
    address, workers, seconds, template = arguments
    sleeper = _Sleeper(float(seconds), Path(template))
    vars(drafts).update(process_share=sleeper.process_share, join_shares=sleeper.join_shares)
    vars(visits).update(identify=_identify)
    vars(os).update(fsync=lambda descriptor: None)  # a thousand workers would not share one disk

    async def work() -> None:
        for _ in range(int(workers)):
            worker = await Worker(address, host=LOOPBACK, nthreads=1, memory_limit=0)
        await worker.finished()

    tune_process()
    dask.config.set(SETTINGS)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(work())


if __name__ == "__main__":
    _host(sys.argv[1:])
