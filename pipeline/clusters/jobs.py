"""Keep as many batch jobs in the queue as the run needs.

dask-jobqueue writes, submits and cancels each job. Its cluster classes are not used: they neither replace
a job of several workers that reaches its wall time, nor pass a refusal on to the caller.
"""

import asyncio
import itertools
import logging
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress

import dask.config
from dask.utils import parse_timedelta
from dask_jobqueue.core import Job
from distributed import Scheduler, SchedulerPlugin
from distributed.scheduler import WorkerState

from fpfpipe.clusters.settings import Scaling
from fpfpipe.clusters.slurm import SlurmQueue
from fpfpipe.errors import FpfpipeError

log = logging.getLogger("fpfpipe")

# Seconds between two looks at the workers.
INTERVAL = 0.5

# Seconds without a submission after one went wrong, so that a full or broken queue is not flooded.
BACK_OFF = 60.0

# Seconds for which a job must be surplus before it is given up: getting it back may take hours.
LINGER = 30.0

# A task that takes this many seconds is worth a worker of its own. With Dask's five seconds, a bounded
# window of quick tasks would never ask for more workers.
TARGET_DURATION = 0.05

# Cancel commands that run at once.
CANCEL_BATCH = 16


class Jobs(SchedulerPlugin):
    """The batch jobs of one run. `make_job` takes a name, with which its workers' names will start."""

    def __init__(self, scheduler: Scheduler, make_job: Callable[[str], Job], scaling: Scaling) -> None:
        self._scheduler = scheduler
        self._make_job = make_job
        self._scaling = scaling
        self._example = make_job("fpfpipe")
        self._queue = SlurmQueue() if self._example.config_name == "slurm" else None
        self._names = (f"fpfpipe_{number}" for number in itertools.count())
        self._jobs: dict[str, Job] = {}
        self._last_seen: dict[str, float] = {}  # only of jobs that have had a worker
        self._last_needed = time.monotonic()
        self._resume = -math.inf
        self._trouble = ""
        scheduler.add_plugin(self)

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        """Called by the scheduler, so that a worker which comes and goes between two looks still counts."""
        self._last_seen[_job_name(scheduler.workers[worker])] = time.monotonic()

    @asynccontextmanager
    async def kept(self) -> AsyncIterator["Jobs"]:
        """Submit, replace and scale the jobs within this context, and cancel them all at its end."""
        stop = asyncio.Event()

        async def keep() -> None:
            while not stop.is_set():
                await self._adjust()
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), INTERVAL)

        keeper = asyncio.create_task(keep())
        try:
            yield self
        finally:
            # The keeper is asked, not cancelled: a submission cut short would leave a job with no known id.
            stop.set()
            await asyncio.wait([keeper])
            await self._cancel(list(self._jobs))
            keeper.result()

    def progress(self) -> str:
        """Say what the jobs are doing while none has a worker, or raise if no job is left."""
        if self._trouble and not self._jobs:
            raise FpfpipeError(self._trouble)
        states = f" ({self._queue.summary})" if self._queue and self._queue.summary else ""
        return (
            f"{len(self._jobs)} job(s) submitted{states}; their logs go to {self._example.log_directory}, "
            f"and their workers must reach {self._scheduler.address}"
        )

    async def _adjust(self) -> None:
        """Take one step toward the wanted number of jobs."""
        await self._drop_ended()
        wanted = self._wanted()
        if len(self._jobs) <= wanted:
            self._last_needed = time.monotonic()
        elif time.monotonic() - self._last_needed > LINGER:
            await self._retire(len(self._jobs) - wanted)
        deadline = time.monotonic() + INTERVAL
        while len(self._jobs) < wanted and self._resume <= time.monotonic() < deadline:
            await self._submit()

    def _wanted(self) -> int:
        busy = self._scheduler.adaptive_target(TARGET_DURATION)
        workers = min(max(busy, self._scaling.fewest), self._scaling.workers)
        return math.ceil(workers / self._example.worker_processes)

    def _workers(self) -> dict[str, list[WorkerState]]:
        by_job = defaultdict(list)
        for worker in self._scheduler.workers.values():
            by_job[_job_name(worker)].append(worker)
        return by_job

    async def _submit(self) -> None:
        name = next(self._names)
        job = self._make_job(name)
        command = str(job.submit_command).split()[0]
        try:
            await job.start()
        except OSError as error:
            self._back_off(f"cannot run {command}: {error.strerror}")
        except (RuntimeError, ValueError) as error:
            # dask-jobqueue puts the command's own words last.
            words = str(error).partition("stdout:\n")[2].replace("stderr:\n", "").strip()
            self._back_off(f"{command} refused the job: {words or error}")
        else:
            self._jobs[name] = job
            log.debug("submitted job %s", job.job_id)

    async def _drop_ended(self) -> None:
        now, present = time.monotonic(), self._workers().keys() & self._jobs.keys()
        self._last_seen.update(dict.fromkeys(present, now))
        absent = {name: job for name, job in self._jobs.items() if name not in present}
        ended = await self._queue.ended([job.job_id for job in absent.values()]) if self._queue else {}
        # A job's nanny needs some time to replace a worker that died.
        patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        for name, job in absent.items():
            has_worked = name in self._last_seen
            if has_worked and (job.job_id in ended or now - self._last_seen[name] > patience):
                log.warning("job %s has lost its workers", job.job_id)
                await self._cancel([name])
            elif ended.get(job.job_id) == "PREEMPTED":  # no fault of the job's, so another may do better
                log.warning("job %s was preempted before its workers joined", job.job_id)
                await self._cancel([name])
            elif job.job_id in ended:
                self._back_off(
                    f"job {job.job_id} ended ({ended[job.job_id]}) before its workers joined: "
                    f"its log is in {job.log_directory}"
                )
                await self._cancel([name])  # it may be held, or about to be requeued

    def _back_off(self, trouble: str) -> None:
        # With no job before it, `progress` raises the trouble in place of this warning.
        if trouble != self._trouble and (self._jobs or self._trouble or self._last_seen):
            log.warning("%s", trouble)
        self._trouble = trouble
        self._resume = time.monotonic() + BACK_OFF

    async def _retire(self, count: int) -> None:
        """Give up at most `count` jobs that run no task, those still in the queue first."""
        workers = self._workers()
        idle = [name for name in self._jobs if not any(worker.processing for worker in workers[name])]
        names = sorted(idle, key=lambda name: len(workers[name]))[:count]
        if addresses := [worker.address for name in names for worker in workers[name]]:
            await self._scheduler.retire_workers(addresses, close_workers=True)
        await self._cancel(names)

    async def _cancel(self, names: Iterable[str]) -> None:
        jobs = [self._jobs.pop(name) for name in names]
        for start in range(0, len(jobs), CANCEL_BATCH):
            await asyncio.gather(*(job.close() for job in jobs[start : start + CANCEL_BATCH]))


def _job_name(worker: WorkerState) -> str:
    # The workers of one job are NAME-0, NAME-1 and so on.
    return str(worker.name).partition("-")[0]
