"""Reach a scheduler and keep an eye on its workers, so that a run never waits in silence or for ever."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security

from fpfpipe.clusters.settings import Scaling
from fpfpipe.clusters.versions import check_workers
from fpfpipe.errors import FpfpipeError

log = logging.getLogger("fpfpipe")

# The Dask setting that bounds the wait for a worker: DASK_FPFPIPE__WAIT in the environment.
WAIT = "fpfpipe.wait"

# Seconds of waiting before we first say so. The interval then doubles, up to the longest.
FIRST_NOTICE = 5.0
LONGEST_SILENCE = 300.0

# Seconds to wait for a client to close. Only one whose scheduler does not answer takes longer.
CLOSE_PATIENCE = 3.0


@contextmanager
def open_client(address: str, security: Security | None = None) -> Iterator[Client]:
    """Connect a client that does not become Dask's default one."""
    opened: Future[Client] = Future()
    done = threading.Event()

    # In a thread, since a client that is interrupted while it connects keeps Python from exiting.
    def hold_open() -> None:
        client = Client.__new__(Client)
        try:
            Client.__init__(client, address, security=security, set_as_default=False)
        except Exception as error:
            # Left to the garbage collector, it might be closed while the next one starts, and block that.
            with suppress(Exception):
                client.close()
                client._loop_runner.stop()  # which Dask leaves running if it had closed the client itself
            opened.set_exception(FpfpipeError(f"cannot reach the scheduler at {address}: {error}"))
            return
        opened.set_result(client)
        done.wait()
        client.close()

    thread = threading.Thread(target=hold_open, daemon=True)
    try:
        thread.start()
        yield opened.result()
    finally:
        done.set()
        if thread.is_alive():
            thread.join(CLOSE_PATIENCE)


class Watch:
    """Count the threads of a client's workers, and wait for them when there are none.

    `progress` says in a few words why none has come yet, or raises if none ever will.
    """

    def __init__(self, client: Client, progress: Callable[[], str] | None = None) -> None:
        self._client = client
        self._progress = progress or (lambda: f"the scheduler at {self._address} has none")
        self._address = client.scheduler.address
        self._checked: set[str] = set()

    def threads(self) -> int:
        """Return how many tasks can run at once, which is at least one.

        Raises UsageError if a new worker has the wrong fpfpipe, and FpfpipeError if the scheduler is
        gone or no worker comes in time.
        """
        workers = self._workers() or self._wait()
        check_workers(self._client, workers.keys() - self._checked)
        self._checked = set(workers)
        return sum(workers.values())

    def _workers(self) -> dict[str, int]:
        try:
            if self._client.status == "running":
                return self._client.nthreads()
        except OSError:
            pass
        raise FpfpipeError(f"lost the scheduler at {self._address}")

    def _wait(self) -> dict[str, int]:
        limit = parse_timedelta(dask.config.get(WAIT, Scaling.wait))
        start, notice = time.monotonic(), FIRST_NOTICE
        while not (workers := self._workers()):
            waited, progress = time.monotonic() - start, self._progress()
            if waited >= limit:
                raise FpfpipeError(f"no worker came within {limit:g} s: {progress}")
            if waited >= notice:
                log.info("waiting for workers, %.0f s of at most %g s: %s", waited, limit, progress)
                notice += min(notice, LONGEST_SILENCE)
            # Local workers come within a second and should be met at once; a queue may take hours.
            time.sleep(min(0.01 + waited / 100, 1.0))
        return workers
