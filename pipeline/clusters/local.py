"""A cluster on this machine, on loopback, that starts and stops as fast as Dask allows."""

import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, Worker
from threadpoolctl import threadpool_limits

from fpfpipe.clusters.background import in_background
from fpfpipe.clusters.memory import guarded, usable_memory
from fpfpipe.clusters.nanny import Nanny
from fpfpipe.clusters.scheduler import LOOPBACK, dask_settings, run_scheduler
from fpfpipe.clusters.watch import Watch, open_client
from fpfpipe.errors import FpfpipeError
from fpfpipe.kernels.compile import compiling

# Bytes to allow for each worker: its idle size and four CCDs of 4k × 4k in float32, with room to spare.
WORKER_MEMORY = 2**30

# A worker that dies this often before any has joined will never start.
FAILED_STARTS = 2

SETTINGS = {
    # Silent workers are never given up, so that a run suspended with Ctrl-Z finds them again.
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.memory.pause": False,  # see memory.py
    "distributed.worker.memory.monitor-interval": "1s",
}


def default_workers() -> int:
    """One worker for each core that this process may use, as far as its memory goes."""
    return max(1, min(CPU_COUNT, usable_memory() // WORKER_MEMORY))


@contextmanager
def local_cluster(
    workers: int, in_process: bool, dashboard: int | None = None, memory_limit: int | None = None
) -> Iterator[Client]:
    """Run a scheduler in this process, and `workers` processes or, if `in_process`, threads."""
    share = usable_memory() // workers if memory_limit is None else memory_limit
    with ExitStack() as stack:
        stack.enter_context(compiling())
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="fpfpipe-"))
        settings = dask_settings(dashboard) | SETTINGS | {"temporary-directory": scratch}
        stack.enter_context(dask.config.set(settings))
        if in_process:
            stack.enter_context(threadpool_limits(1))
        address = stack.enter_context(in_background(_servers(workers if in_process else 0, dashboard)))
        nannies = [] if in_process else [Nanny(address, share) for _ in range(workers)]
        stack.callback(_stop, nannies)
        for nanny in nannies:
            nanny.start()
        if nannies:
            stack.enter_context(guarded(nannies, memory_limit))
        client = stack.enter_context(open_client(address))
        Watch(client, lambda: _progress(nannies)).threads()
        yield client


@asynccontextmanager
async def _servers(threads: int, dashboard: int | None) -> AsyncIterator[str]:
    async with AsyncExitStack() as stack:
        scheduler = await stack.enter_async_context(run_scheduler(LOOPBACK, dashboard=dashboard))
        if threads:
            # TCP even within one process: inproc:// finds its address by routing to a public host.
            worker = Worker(scheduler.address, host=LOOPBACK, nthreads=threads, memory_limit=0)
            stack.push_async_callback(worker.close, executor_wait=False)
            await worker
        yield scheduler.address


def _progress(nannies: list[Nanny]) -> str:
    if all(nanny.deaths >= FAILED_STARTS or not nanny.is_alive() for nanny in nannies):
        raise FpfpipeError("the worker processes do not start; their own messages are above")
    return "their processes are starting"


def _stop(nannies: list[Nanny]) -> None:
    for nanny in nannies:
        nanny.stop()
    for nanny in nannies:
        if nanny.is_alive():
            nanny.join()
