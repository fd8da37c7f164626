"""The time to read one 2048 x 4612 CCD and look at each pixel, beside fitsio and astropy.

python -m benchmarks.read_speed
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fitsio
import numpy as np
from astropy.io import fits

from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings

SHAPE = (4612, 2048)
STORAGES = {
    "float32": (np.float32, None),
    "uint16": (np.uint16, None),
    "uint16, Rice": (np.uint16, "RICE"),
    "float32, Rice, dithered": (np.float32, "RICE"),
    "float32, GZIP_2": (np.float32, "GZIP_2"),
    "uint16, HCOMPRESS": (np.uint16, "HCOMPRESS"),
}


def milliseconds(read: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        read().view(np.uint8).max()  # a mapped file is read only now
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def measure(path: Path) -> list[str]:
    layout, verified = (
        plan_ccds(ExposureFiles(str(path)), InputSettings(checksums=checksums))[0]
        for checksums in (False, True)
    )
    ours, with_sums = (
        milliseconds(lambda: read_ccd(layout).pixels),
        milliseconds(lambda: read_ccd(verified).pixels),
    )
    peers = [
        milliseconds(lambda: fitsio.read(str(path), layout.hdu), 3),
        milliseconds(lambda: fits.getdata(path, layout.hdu), 3),
    ]
    return [
        *(f"{ms:.0f}" for ms in (ours, with_sums, *peers)),
        f"{min(peers) / ours:.1f}",
    ]


def main() -> None:
    sky = np.random.default_rng(0).normal(1000, 25, SHAPE)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ccd.fits"
        for name, (dtype, compression) in STORAGES.items():
            fitsio.write(str(path), sky.astype(dtype), compress=compression, clobber=True)
            with fitsio.FITS(str(path), "rw") as hdus:
                hdus[-1].write_checksum()
            rows.append([name, *measure(path)])
    print(describe_hardware(), end="\n\n")
    times = ["fpfpipe ms", "verifying sums", "fitsio ms", "astropy ms"]
    print_table(["stored as", *times, "speed-up"], rows)


if __name__ == "__main__":
    main()
