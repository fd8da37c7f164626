"""Workers as jobs of Slurm, PBS, SGE, LSF or HTCondor, with the scheduler inside this process."""

import inspect
import os
import pkgutil
import shlex
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_bytes
from dask_jobqueue.core import Job
from distributed import Client, Security
from distributed.utils import get_ip_interface

from fpfpipe.clusters.background import in_background
from fpfpipe.clusters.jobs import Jobs
from fpfpipe.clusters.scheduler import LOOPBACK, dask_settings, run_scheduler
from fpfpipe.clusters.settings import BATCH_JOBS, ClusterFile, check_keys
from fpfpipe.clusters.watch import Watch, open_client
from fpfpipe.errors import UsageError
from fpfpipe.process.tuning import KEEP_FREE_BYTES, OWN_MAPPING_BYTES

# Arguments of dask-jobqueue's jobs that a cluster file cannot give: ours to set, or deprecated there.
WITHHELD = {"self", "scheduler", "name", "config_name", "protocol", "security", "nanny", "worker_command"}
WITHHELD |= {"extra", "env_extra", "job_extra", "header_skip", "base_class_kwargs"}

# The types that dask-jobqueue does not check. It would take a text for a list of its letters.
TYPES: dict[str, tuple[type | tuple[type, ...], str]] = {
    "tls": (bool, "true or false"),
    "cores": (int, "a whole number"),
    "processes": (int, "a whole number"),
    "memory": (str, 'a size in quotes, such as "32GB"'),
    "walltime": (str, 'a time in quotes, such as "02:00:00"'),
    "job_extra_directives": ((list, dict), "a list"),
    "job_directives_skip": (list, "a list"),
    "job_script_prologue": (list, "a list"),
    "worker_extra_args": (list, "a list"),
    "submit_command_extra": (list, "a list"),
    "cancel_command_extra": (list, "a list"),
}

# The batch system limits a job's memory. Dask's limit for each process would pause or kill the one that
# reads a large CCD while its neighbours have memory to spare.
WORKER_ARGUMENTS = ["--memory-limit", "0", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]

# Unless these are set, Dask's nanny has glibc return every array's memory at once, and faulting it in again
# costs a third more time for each CCD.
PROLOGUE = f"export MALLOC_MMAP_THRESHOLD_={OWN_MAPPING_BYTES} MALLOC_TRIM_THRESHOLD_={KEEP_FREE_BYTES}"


@contextmanager
def start_cluster(file: ClusterFile, options: dict[str, Any], dashboard: int | None) -> Iterator[Client]:
    """Submit the jobs that `file` describes, wait for the first worker, and cancel them at the end."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(dask_settings(dashboard)))
        # Without `tls`, Dask's own configuration may still name the site's certificates.
        own_keys = options.pop("tls", False)
        security = stack.enter_context(_keys_in(options["log_directory"])) if own_keys else Security()
        options["worker_extra_args"] += _tls_arguments(security)
        servers = _servers(file, options, security, dashboard)
        address, jobs = stack.enter_context(in_background(servers))
        client = stack.enter_context(open_client(address, security))
        Watch(client, jobs.progress).threads()
        yield client


@asynccontextmanager
async def _servers(
    file: ClusterFile, options: dict[str, Any], security: Security, dashboard: int | None
) -> AsyncIterator[tuple[str, Jobs]]:
    job_class = pkgutil.resolve_name(BATCH_JOBS[file.system])
    async with run_scheduler(_host(file, options["interface"]), security, dashboard) as scheduler:
        try:
            jobs = Jobs(scheduler, lambda name: job_class(scheduler.address, name, **options), file.scaling)
        except (AttributeError, LookupError, OSError, TypeError, ValueError) as error:
            raise UsageError(f"{file.table} {error}") from error
        async with jobs.kept():
            yield scheduler.address, jobs


def job_options(file: ClusterFile) -> dict[str, Any]:
    """Check the file's table, and fill it up from the user's jobqueue.yaml and then from our defaults."""
    job_class = pkgutil.resolve_name(BATCH_JOBS[file.system])
    known = {"tls", *inspect.signature(job_class).parameters, *inspect.signature(Job).parameters}
    check_keys(file.table, file.options, sorted(known - WITHHELD))
    for key, (kind, description) in TYPES.items():
        if key in file.options and not isinstance(file.options[key], kind):
            raise UsageError(f"{file.table} {key} must be {description}, not {file.options[key]!r}")

    def option(key: str, default: Any = None) -> Any:
        return file.options.get(key, dask.config.get(f"jobqueue.{file.system}.{key}", None) or default)

    cores = option("cores")
    if cores is None or option("memory") is None:
        raise UsageError(f'{file.table} needs the size of one job, such as cores = 16 and memory = "32GB"')
    processes = option("processes", cores)
    if not 1 <= processes <= cores:
        raise UsageError(f"{file.table} needs cores >= processes >= 1, not {cores} and {processes}")
    try:
        parse_bytes(option("memory"))
    except ValueError as error:
        raise UsageError(f"{file.table} memory: {error}") from None
    if interface := option("interface"):
        _host(file, interface)
    return file.options | {
        "processes": processes,
        "job_name": option("job_name", "fpfpipe"),
        "log_directory": os.path.expanduser(str(option("log_directory", "fpfpipe-logs"))),
        "python": option("python", shlex.quote(sys.executable)),
        "interface": interface,
        "worker_extra_args": [*WORKER_ARGUMENTS, *option("worker_extra_args", [])],
        "job_script_prologue": [PROLOGUE, *option("job_script_prologue", [])],
    }


def _host(file: ClusterFile, interface: str | None) -> str:
    """The one address of this machine at which the scheduler listens for its workers."""
    try:
        return get_ip_interface(interface) if interface else socket.gethostbyname(socket.gethostname())
    except ValueError as error:
        raise UsageError(f"{file.table} {error}") from None
    except OSError as error:
        raise UsageError(f"{file.table} needs an interface: this machine's name has no address") from error


@contextmanager
def _keys_in(folder: str) -> Iterator[Security]:
    """Make a certificate for this run alone, where its jobs, and no other user, can read it."""
    try:
        security = Security.temporary()
        os.makedirs(folder, exist_ok=True)
        private = tempfile.TemporaryDirectory(prefix="tls-", dir=os.path.abspath(folder))
    except ImportError:
        raise UsageError("tls = true needs the cryptography package, of the jobqueue extra") from None
    except OSError as error:
        raise UsageError(f"{folder}: cannot hold the TLS key: {error.strerror}") from None
    with private:
        for field in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
            path = Path(private.name, f"{field}.pem")
            path.write_text(getattr(security, field))
            setattr(security, field, str(path))
        yield security


def _tls_arguments(security: Security) -> list[str]:
    if not security.require_encryption:
        return []
    files = security.get_tls_config_for_role("worker")
    options = {"ca_file": "--tls-ca-file", "cert": "--tls-cert", "key": "--tls-key"}
    return [f"{option}={shlex.quote(files[name])}" for name, option in options.items() if files[name]]
