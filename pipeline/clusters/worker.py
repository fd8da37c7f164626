"""The program of a local worker process, which `nanny.Nanny` starts and talks to through standard input."""

import asyncio
import logging
import os
import pickle
import sys
import threading
from typing import NoReturn


def main() -> NoReturn:
    """Read our orders, then work until the scheduler or the process that started us goes away."""
    try:
        address, memory, sys.path[:], config = pickle.load(sys.stdin.buffer)
    except EOFError:
        os._exit(1)
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    # Imported only now: the parent's module path is known, and its death is noticed meanwhile.
    from fpfpipe.process.tuning import tune_process

    tune_process()

    import dask.config
    from distributed import Worker

    from fpfpipe.clusters.scheduler import LOOPBACK, forget_old_keys

    async def work() -> None:
        async with Worker(address, host=LOOPBACK, nthreads=1, memory_limit=memory) as worker:
            forget_old_keys(worker)
            await worker.finished()

    dask.config.set(config)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(work())
    os._exit(0)


def _exit_with_parent() -> NoReturn:
    # The kernel closes the pipe however the parent ends, SIGKILL included.
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main()
