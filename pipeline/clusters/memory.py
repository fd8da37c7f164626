"""How much memory local workers may take, and the guard that holds them to it.

Dask gives each worker a fixed share. It pauses one that nears it, for ever if a single image is the cause,
and kills one that passes it while its neighbours have memory to spare. Here the default limit is on the
workers together, and none is ever paused.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

import psutil
from dask.utils import format_bytes, parse_bytes
from distributed.system import MEMORY_LIMIT

from fpfpipe.clusters.nanny import Nanny
from fpfpipe.errors import UsageError

# The share of the memory that a run may fill. The rest is room to grow between two looks of the guard, so
# that it acts before the kernel, which may kill the run itself or the whole batch job.
FULL = 0.9

# Seconds between two looks.
INTERVAL = 0.2

# Bytes. An idle worker takes about this much, so a lower limit is a slip such as a missing unit.
SMALLEST_LIMIT = 100 * 10**6

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIPS = Path("/proc/self/cgroup")


def usable_memory() -> int:
    """The bytes that this process and its children may use: the machine's, or a container's or job's."""
    return min([MEMORY_LIMIT, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    # Dask reads only the top cgroup, which is a container's. A Slurm job's lies further down.
    for line in MEMBERSHIPS.read_text().splitlines() if MEMBERSHIPS.exists() else []:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (CGROUPS, "memory.max")
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # hidden from us, or "max"
                yield int((top / group / name).read_text())


def parse_limit(limit: str | int | None) -> int | None:
    """The bytes in a size such as "4GB", or UsageError. None stays None, and 0 means no limit."""
    if limit is None:
        return None
    with contextlib.suppress(AttributeError, OverflowError, TypeError, ValueError):
        size = parse_bytes(limit)
        if size >= SMALLEST_LIMIT or str(limit) == "0":
            return size
    raise UsageError(f"the memory limit must be a size from 100MB up, such as 4GB, or 0, not {limit!r}")


@contextlib.contextmanager
def guarded(nannies: Sequence[Nanny], limit: int | None) -> Iterator[None]:
    """Restart a worker that passes `limit` bytes or, with None, the largest when the memory is full."""
    stop, total = threading.Event(), int(FULL * usable_memory())

    def guard() -> None:
        while not stop.wait(INTERVAL):
            sizes = {nanny: _held_by(nanny.pid) for nanny in nannies if nanny.pid}
            if limit:
                for nanny in (nanny for nanny, size in sizes.items() if size > limit):
                    nanny.restart(f"it passed the memory limit of {format_bytes(limit)}")
            elif sizes and sum(sizes.values()) + _held_by(None) > total:
                largest = max(sizes, key=sizes.__getitem__)
                largest.restart(f"the run passed {format_bytes(total)} of memory: try fewer workers")

    thread = threading.Thread(target=guard, name="fpfpipe memory guard", daemon=True)
    if limit != 0:
        thread.start()
    try:
        yield
    finally:
        stop.set()


def _held_by(pid: int | None) -> int:
    """A process's resident bytes, less libraries and mapped files, which the kernel can take back."""
    try:
        memory = psutil.Process(pid).memory_info()
    except psutil.Error:
        return 0
    return memory.rss - getattr(memory, "shared", 0)
