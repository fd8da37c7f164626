"""What fpfpipe's own TAN, SIP and TPV save over astropy.wcs, and how far the two are apart.

python -m benchmarks.wcs_speed
"""

import subprocess
import sys
import warnings

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from benchmarks.hardware import describe_hardware
from benchmarks.read_speed import SHAPE, milliseconds
from benchmarks.table import print_table
from fpfpipe.inputs.fits.detector import Placement
from fpfpipe.inputs.wcs.sky_map import SkyMap, make_map
from fpfpipe.inputs.wcs.solution import Solution

POSITIONS = 200_000
LINEAR = {"CRVAL1": 150.1, "CRVAL2": -32.2, "CD1_1": -7e-5, "CD1_2": 1e-7, "CD2_1": 2e-7, "CD2_2": 7e-5}
# Cubics with every term, as a survey's solutions are. The TPV's CCD is at the edge of a camera like DECam.
SIP = {
    f"{axis}_{i}_{j}": 3 * 2e3 ** -(i + j)
    for axis in "AB"
    for i in range(4)
    for j in range(4)
    if 1 < i + j < 4
}
PV = {f"PV{axis}_{k}": 1.01 if k == 1 else 3e-3 * (-1) ** k for axis in (1, 2) for k in range(11) if k != 3}
SOLUTIONS = {
    "TAN": {"CRPIX1": 1024.0, "CRPIX2": 2306.0},
    "TAN-SIP": {"CRPIX1": 1024.0, "CRPIX2": 2306.0, "A_ORDER": 3, "B_ORDER": 3} | SIP,
    "TPV": {"CRPIX1": -9000.0, "CRPIX2": 8000.0} | PV,
}


def import_milliseconds() -> float:
    """What astropy.wcs would add to the start of a worker, which has the rest of fpfpipe loaded."""
    script = (
        "import time, fpfpipe.graph.tasks; start = time.process_time(); import astropy.wcs; "
        "print(time.process_time() - start)"
    )
    return 1e3 * min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(3))


def measure(kind: str) -> list[str]:
    cards = {"CTYPE1": f"RA---{kind}", "CTYPE2": f"DEC--{kind}"} | LINEAR | SOLUTIONS[kind]
    text = fits.Header(cards).tostring(endcard=False, padding=False)

    def ours() -> SkyMap:
        return make_map(Solution(text), SHAPE, Placement())

    def theirs() -> WCS:
        return WCS(fits.Header.fromstring(text))

    sky, wcs = ours(), theirs()
    x, y = np.random.default_rng(0).uniform(0, SHAPE[::-1], (POSITIONS, 2)).T.copy()
    ra, dec = wcs.all_pix2world(x, y, 0)
    inverses = (lambda: sky.to_pixel(ra, dec), lambda: wcs.all_world2pix(ra, dec, 0))
    return [
        kind,
        *(f"{milliseconds(make):.1f}" for make in (ours, theirs)),
        *(f"{POSITIONS / milliseconds(inverse, 3) / 1e3:.1f}" for inverse in inverses),
        f"{np.abs(np.subtract(sky.to_pixel(ra, dec), (x, y))).max():.0e}",
    ]


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        rows = [measure(kind) for kind in SOLUTIONS]
    print(describe_hardware(), end="\n\n")
    print(f"Importing astropy.wcs: {import_milliseconds():.0f} ms\n")
    columns = [
        "ms to set up",
        "astropy",
        "million positions a second, to pixels",
        "astropy",
        "worst error, px",
    ]
    print_table(["WCS", *columns], rows)


if __name__ == "__main__":
    main()
