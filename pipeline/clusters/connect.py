"""Turn the options of a run into a Dask client that has workers."""

import importlib
import logging
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

import dask.config
from distributed import Client

from fpfpipe.clusters.existing import existing_cluster
from fpfpipe.clusters.local import default_workers, local_cluster
from fpfpipe.clusters.memory import parse_limit
from fpfpipe.clusters.settings import DASHBOARD_PORT, ClusterFile, read_cluster_file
from fpfpipe.clusters.versions import check_scheduler
from fpfpipe.clusters.watch import WAIT, Watch
from fpfpipe.errors import UsageError


def connect(
    *,
    workers: int | None,
    scheduler: str | None,
    cluster: str | None,
    client: Client | None,
    in_process: bool,
    dashboard: int | bool | None = None,
    memory_limit: str | int | None = None,
) -> AbstractContextManager[Client]:
    """A client with at least one worker, which afterwards closes only what was started for it.

    Wrong options raise UsageError now. Nothing starts until the context is entered.

    At most one of `workers`, `scheduler` (an address or a scheduler file), `cluster` (a cluster file) and
    `client` is given. With `in_process`, local workers are threads of this process, unless they have a
    `memory_limit`, which is for each of them. `dashboard` is a port, or True for the usual one.
    """
    port, limit = _dashboard_port(dashboard), parse_limit(memory_limit)
    if port is not None and (client is not None or scheduler is not None):
        raise UsageError("a scheduler that is already up has its own dashboard: ask for none here")
    if limit is not None and any(each is not None for each in (client, scheduler, cluster)):
        raise UsageError("the memory limit is for local workers: a cluster's own settings limit its workers")
    if client is not None:
        return _checked(client)
    if scheduler is not None:
        return _quietly(existing_cluster(os.fspath(scheduler)), {})
    if cluster is not None:
        file = read_cluster_file(os.fspath(cluster))
        return _quietly(_described_cluster(file, port), {WAIT: file.scaling.wait})
    return _quietly(local_cluster(workers or default_workers(), in_process and not limit, port, limit), {})


def _dashboard_port(dashboard: int | bool | None) -> int | None:
    if dashboard is None or dashboard is False:
        return None
    port = DASHBOARD_PORT if dashboard is True else dashboard
    if not isinstance(port, int) or not 0 <= port < 2**16:
        raise UsageError(f"the dashboard's port must be a number from 0 to 65535, not {dashboard!r}")
    try:
        importlib.import_module("distributed.dashboard.scheduler")
    except ImportError as error:
        raise UsageError(
            f'the dashboard needs bokeh: pip install ".[dashboard]" in a clone of fpfpipe ({error})'
        ) from error
    return port


@contextmanager
def _checked(client: Client) -> Iterator[Client]:
    if not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise UsageError(f"client must be an open, synchronous dask.distributed.Client, not {client!r}")
    check_scheduler(client)
    Watch(client).threads()
    yield client


def _described_cluster(file: ClusterFile, dashboard: int | None) -> AbstractContextManager[Client]:
    extra = "kubernetes" if file.system == "kubernetes" else "jobqueue"
    if file.system == "kubernetes" and dashboard is not None:
        raise UsageError(f"{file.table} has its own dashboard, at port 8787 of the scheduler's service")
    try:
        if file.system == "kubernetes":
            from fpfpipe.clusters import kubernetes

            return kubernetes.start_cluster(file, kubernetes.read_manifest(file))
        from fpfpipe.clusters import batch

        return batch.start_cluster(file, batch.job_options(file), dashboard)
    except ImportError as error:
        raise UsageError(
            f'{file.table} needs the {extra} extra: pip install ".[{extra}]" in a clone of fpfpipe ({error})'
        ) from error


@contextmanager
def _quietly(cluster: AbstractContextManager[Client], settings: dict[str, float]) -> Iterator[Client]:
    # Dask logs every connection, and a traceback for each fault that the run reports in its own words.
    verbose = logging.getLogger("fpfpipe").isEnabledFor(logging.DEBUG)
    with ExitStack() as stack:
        for logger in map(logging.getLogger, () if verbose else ("distributed", "tornado.application")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        stack.enter_context(dask.config.set(settings))
        yield stack.enter_context(cluster)
