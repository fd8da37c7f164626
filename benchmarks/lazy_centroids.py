"""`map_centroids` on a Zarr array of ten times the workers' memory limit, beside a loop over its chunks.

The array is uncompressed. A few chunks are drawn, and the rest are hard links to them, to spare the disk.
"""

import argparse
import math
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from distributed import Client

import fpfpipe
from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table

SIZE = 64
CHUNK = 1024  # stamps: 17 MB
DISTINCT = 3  # chunks
PER_CCD = 300  # stars, so that CCDs straddle the chunks
LOOPED = 25  # chunks that the loop is timed on


def write_array(path: Path, n_bytes: float) -> zarr.Array:
    n_chunks = math.ceil(n_bytes / (CHUNK * SIZE**2 * 4))
    array = zarr.create_array(
        path, shape=(n_chunks * CHUNK, SIZE, SIZE), chunks=(CHUNK, SIZE, SIZE), dtype="f4", compressors=None
    )
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:SIZE, :SIZE]
    for chunk in range(DISTINCT):
        cx, cy = SIZE // 2 + rng.uniform(-0.5, 0.5, (2, CHUNK, 1, 1))
        stars = 50 * np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * 1.6**2))
        array[chunk * CHUNK : (chunk + 1) * CHUNK] = rng.normal(stars, 1)
    for chunk in range(DISTINCT, n_chunks):
        (path / f"c/{chunk}/0").mkdir(parents=True)
        os.link(path / f"c/{chunk % DISTINCT}/0/0", path / f"c/{chunk}/0/0")
    return array


def loop(array: zarr.Array, method: str) -> tuple[float, Any]:
    """The CPU seconds a stamp, and the x, of a program that measures a chunk, or a CCD, at a time."""
    fpfpipe.centroid(array[:PER_CCD], method)
    start, found, waiting = time.process_time(), [], np.empty((0, SIZE, SIZE), np.float32)
    for first in range(0, min(array.shape[0], LOOPED * CHUNK), CHUNK):
        stamps = np.asarray(array[first : first + CHUNK])
        if method != "pooled":
            found.append(fpfpipe.centroid(stamps, method).x)
            continue
        waiting = np.concatenate([waiting, stamps])
        while len(waiting) >= PER_CCD:
            found.append(fpfpipe.centroid(waiting[:PER_CCD], method).x)
            waiting = waiting[PER_CCD:]
    x = np.concatenate(found)
    return (time.process_time() - start) / len(x), x


def open_array(path: Path) -> xr.DataArray:
    image = da.from_zarr(str(path))
    ccd = da.arange(len(image), chunks=CHUNK) // PER_CCD
    return xr.DataArray(image, {"ccd": ("star", ccd)}, ("star", "y", "x"))


def in_this_thread(path: Path, method: str) -> float:
    """The CPU seconds a stamp on the loop's chunks. Those of a cluster would count its idling too."""
    stamps, start = open_array(path)[: LOOPED * CHUNK], time.process_time()
    fpfpipe.map_centroids(stamps, method).compute(scheduler="synchronous")
    return (time.process_time() - start) / len(stamps)


def _usage() -> tuple[int, float]:
    """A worker's process id, and its peak memory in MB."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return os.getpid(), int(status["VmHWM"].split()[0]) * 1.024e-3


def on_workers(path: Path, method: str, workers: int, limit: float) -> tuple[float, float, Any]:
    """A worker's peak memory after one CCD and after all, and x."""
    options = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
    # Without spilling, the disk cannot stand in for memory.
    with (
        dask.config.set({f"distributed.worker.memory.{step}": False for step in ("target", "spill")}),
        Client(**options, host="127.0.0.1", memory_limit=int(limit)) as client,
    ):
        client.run(_warm_up, str(path), method)
        before = client.run(_usage)
        x = fpfpipe.map_centroids(open_array(path), method).compute().x.values
        after = client.run(_usage)
    pids, peak = np.array([list(before.values()), list(after.values())]).T
    if set(pids[:, 0]) != set(pids[:, 1]):
        raise RuntimeError("a worker was restarted")
    return peak[:, 0].max(), peak[:, 1].max(), x


def _warm_up(path: str, method: str) -> None:
    fpfpipe.map_centroids  # noqa: B018 - its imports
    fpfpipe.centroid(zarr.open_array(path)[:PER_CCD], method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["fpf3", "pooled"])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--limit", type=float, default=700, help="MB for each worker")
    parser.add_argument("--times", type=float, default=10, help="the array's size over all workers' limit")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "stamps.zarr"
        array = write_array(path, options.times * options.workers * options.limit * 1e6)
        print(describe_hardware())
        print(f"{array.shape[0]:,} stamps, {array.nbytes / 1e9:.1f} GB; {options.workers} workers", end=" ")
        print(f"of {options.limit:.0f} MB", end="\n\n")
        for method in options.methods:
            idle, peak, x = on_workers(path, method, options.workers, options.limit * 1e6)
            plain, expected = loop(array, method)
            np.testing.assert_array_equal(x[: len(expected)], expected)
            np.testing.assert_allclose(x, np.resize(x[: DISTINCT * CHUNK], len(x)), atol=0.05)
            cpu = in_this_thread(path, method)
            rows.append([method, f"{idle:.0f}", f"{peak:.0f}", f"{1e6 * cpu:.1f}", f"{cpu / plain:.2f}"])
    header = ["method", "a worker at the start (MB)", "its peak (MB)", "CPU a stamp (µs)", "over a loop's"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
