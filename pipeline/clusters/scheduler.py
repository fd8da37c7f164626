"""The scheduler that a run starts inside its own process, for local workers or for batch jobs."""

import logging
import warnings
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from dask.utils import key_split
from distributed import Scheduler, Security, Worker
from tornado.ioloop import PeriodicCallback

from fpfpipe.errors import FpfpipeError

log = logging.getLogger("fpfpipe")

LOOPBACK = "127.0.0.1"

# Dask settings for a cluster that nobody watches: no web pages, profiles, statistics or long logs.
UNWATCHED = {
    "distributed.admin.log-length": 10,
    "distributed.admin.low-level-log-length": 10,
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.log-length": 10,
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.tick.interval": "1h",
    "distributed.client.scheduler-info-interval": "1h",
    "distributed.diagnostics.computations.max-history": 0,
    "distributed.diagnostics.erred-tasks.max-history": 10,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


def dask_settings(dashboard: int | None) -> dict[str, Any]:
    """The settings under which to start a scheduler and its workers."""
    return UNWATCHED if dashboard is None else {"distributed.worker.http.routes": []}


@asynccontextmanager
async def run_scheduler(
    host: str, security: Security | None = None, dashboard: int | None = None
) -> AsyncIterator[Scheduler]:
    """Run a scheduler on a free port of `host`, and its dashboard, if any, on that port of loopback."""
    async with AsyncExitStack() as stack:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Port \d+ is already in use")
                scheduler = Scheduler(
                    host=host,
                    security=security or Security(),
                    dashboard=dashboard is not None,
                    dashboard_address=f"{LOOPBACK}:{dashboard or 0}",  # opened even with no pages to serve
                )
            stack.push_async_callback(scheduler.close)
            await scheduler
        except (OSError, RuntimeError) as error:
            raise FpfpipeError(f"cannot start a scheduler on {host}: {error.__cause__ or error}") from error
        if dashboard is not None:
            port = scheduler.http_server.port
            taken = f", since port {dashboard} is taken" if dashboard not in (0, port) else ""
            # A warning, so that a script which has not set up logging shows it too.
            log.warning("the dashboard is at http://%s:%d/status%s", LOOPBACK, port, taken)
        forget_old_keys(scheduler)
        yield scheduler


def forget_old_keys(server: Scheduler | Worker) -> None:
    """Keep Dask from remembering the names of the last 100,000 tasks, some 70 MB, while `server` runs."""
    timer = server.periodic_callbacks["forget-old-keys"] = PeriodicCallback(key_split.cache_clear, 1000)
    timer.start()
