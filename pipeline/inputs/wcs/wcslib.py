"""The projections that `tangent` does not know, and HST's distortion tables, through astropy.wcs."""

import math
import threading
import warnings
from typing import Any

from fpfpipe.inputs.fits.header import Header
from fpfpipe.inputs.wcs.solution import FRAME_CARDS, Solution
from fpfpipe.inputs.wcs.tangent import Floats, Transform, is_tpv

# wcslib keeps scratch space in its structures, and the warning filters are global.
_lock = threading.Lock()


def read_projection(solution: Solution) -> Transform:
    """From 0-based pixels to degrees in the header's own frame."""
    from astropy.io import fits
    from astropy.wcs import WCS

    with _lock, warnings.catch_warnings(action="ignore"):
        cards = fits.Header.fromstring(solution.cards)
        _repair(cards, solution.header)
        tables = fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU.fromstring, solution.tables)])
        wcs = WCS(cards, tables)
        wcs.wcs.set()

    def projection(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        with _lock:
            world = wcs.all_pix2world(x, y, 0)
        return world[wcs.wcs.lng], world[wcs.wcs.lat]

    return projection


def _repair(cards: Any, header: Header) -> None:
    """Make wcslib read SIP, TPV and quoted numbers as `tangent` does."""
    projection = header.text("CTYPE1")[5:]
    unused = ("PV",) if projection == "TAN-SIP" else () if projection.endswith("-SIP") else ("A_", "B_")
    for key in list(cards):
        if key.startswith(("WAT", *unused)) or key in FRAME_CARDS:
            del cards[key]
        elif isinstance(header.get(key), str) and not math.isnan(header.number(key)):
            cards[key] = header.number(key)
    for axis in (1, 2) if is_tpv(header) else ():
        cards[f"CTYPE{axis}"] = header.text(f"CTYPE{axis}")[:5] + "TPV"
        cards.setdefault(f"PV{axis}_1", 1.0)
