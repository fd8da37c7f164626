"""Scheduler and workers as pods, which the Dask operator makes from a DaskCluster manifest."""

import asyncio
import logging
import os
import uuid
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import Any

import yaml
from dask_kubernetes.constants import VALID_CLUSTER_NAME
from dask_kubernetes.operator import KubeCluster
from distributed import Client
from tornado.ioloop import IOLoop

from fpfpipe.clusters.background import in_background
from fpfpipe.clusters.settings import ClusterFile, Scaling, make_settings
from fpfpipe.clusters.versions import check_scheduler
from fpfpipe.clusters.watch import Watch, open_client
from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.inputs.files.text import read_text
from fpfpipe.stages.settings import Settings, setting

log = logging.getLogger("fpfpipe")

# The operator takes cluster names of 53 characters at most, and we add nine.
LONGEST_NAME = 44

# Seconds to spend on deleting the cluster.
DELETE_PATIENCE = 30.0


@dataclass(frozen=True)
class KubernetesSettings(Settings):
    """The [kubernetes] table of a cluster file."""

    manifest: str | None = setting(None, "A DaskCluster manifest, relative to the cluster file.")
    namespace: str | None = setting(None, "By default the manifest's, or that of the current context.")


@contextmanager
def start_cluster(file: ClusterFile, manifest: dict[str, Any]) -> Iterator[Client]:
    """Create the cluster that `file` describes, wait for the first worker, and delete it at the end."""
    name = manifest["metadata"]["name"]
    log.info("waiting at most %g s for the scheduler of DaskCluster %s", file.scaling.wait, name)
    with in_background(_pods(manifest, file.scaling)) as address, open_client(address) as client:
        check_scheduler(client)
        Watch(client, lambda: _where_to_look(name)).threads()
        yield client


def read_manifest(file: ClusterFile) -> dict[str, Any]:
    """The user's manifest, with our number of workers and a name that no other run has."""
    settings = make_settings(file.table, KubernetesSettings, file.options)
    if settings.manifest is None:
        raise UsageError(f'{file.table} needs manifest = "FILE.yaml", which holds a DaskCluster')
    path = os.path.join(os.path.dirname(file.path), os.path.expanduser(settings.manifest))
    try:
        manifest = yaml.safe_load(read_text(path))
        if manifest["kind"] != "DaskCluster":
            raise UsageError(f"{path}: holds a {manifest['kind']}, not a DaskCluster")
        metadata, spec = manifest["metadata"], manifest["spec"]
        metadata["name"] = f"{metadata['name'][:LONGEST_NAME]}-{uuid.uuid4().hex[:8]}"
        spec["scheduler"]["service"]["selector"]["dask.org/cluster-name"] = metadata["name"]
        spec["worker"]["replicas"] = file.scaling.fewest
    except yaml.YAMLError as error:
        raise UsageError(f"{path}: not one YAML document: {error}") from None
    except KeyError as error:
        raise UsageError(f"{path}: not a whole DaskCluster: it lacks {error}") from None
    except TypeError:
        raise UsageError(f"{path}: not a DaskCluster manifest") from None
    if not VALID_CLUSTER_NAME.match(metadata["name"]):
        raise UsageError(f"{path}: the name may hold only lower-case letters, digits and hyphens")
    if settings.namespace:
        metadata["namespace"] = settings.namespace
    return manifest


@asynccontextmanager
async def _pods(manifest: dict[str, Any], scaling: Scaling) -> AsyncIterator[str]:
    # Asynchronous, because KubeCluster itself waits for ever for a pod whose image cannot be pulled.
    cluster = KubeCluster(
        custom_cluster_spec=manifest,
        namespace=manifest["metadata"].get("namespace"),
        # From outside, it would first spend twenty seconds on looking the service's name up.
        port_forward_cluster_ip="KUBERNETES_SERVICE_HOST" not in os.environ,
        shutdown_on_close=True,
        asynchronous=True,
        loop=IOLoop.current(),
        quiet=True,
    )
    try:
        await _start(cluster, scaling)
        yield cluster.scheduler_address
    finally:
        await _delete(cluster)


async def _start(cluster: KubeCluster, scaling: Scaling) -> None:
    try:
        async with asyncio.timeout(scaling.wait):
            await cluster
            if scaling.fewest < scaling.workers:
                await cluster.adapt(scaling.fewest, scaling.workers)
    except Exception as error:  # whatever kr8s, httpx or the operator's client raise
        cause = str(error) or f"no scheduler within {scaling.wait:g} s: {_where_to_look(cluster.name)}"
        raise FpfpipeError(f"cannot start DaskCluster {cluster.name}: {cause}") from error


async def _delete(cluster: KubeCluster) -> None:
    try:
        await asyncio.wait_for(cluster.close(), DELETE_PATIENCE)
    except Exception as error:
        log.warning("if DaskCluster %s exists, delete it with kubectl; we could not: %r", cluster.name, error)
    # Or dask-kubernetes would try again when Python exits.
    cluster.shutdown_on_close = False


def _where_to_look(name: str) -> str:
    return f"see `kubectl describe pods -l dask.org/cluster-name={name}`"
