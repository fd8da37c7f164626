"""The projections that `tangent` does not know, and HST's distortion tables, through astropy.wcs."""

import math
import re
import threading
import warnings
from typing import Any

from fpfpipe.inputs.files.access import File
from fpfpipe.inputs.fits.hdus import Hdu, scan
from fpfpipe.inputs.fits.header import CARD, Header
from fpfpipe.inputs.wcs.tangent import Floats, Transform, is_tpv

_WCS_CARD = re.compile(
    r"(C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA|PDIS|PERR)[12]|(CD|PC)[12]_[12]|PC00[12]00[12]|PV[12]_\d+|L(ON|AT)POLE"
    r"|[AB]_(ORDER|\d+_\d+)|WAT[012]_\d+|D2IM\w+|DP[12]|AXISCORR) *="
)
# wcslib keeps scratch space in its structures, and the warning filters are global.
_lock = threading.Lock()


def has_lookup_tables(header: Header) -> bool:
    return any(key in header for key in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2"))


def read_projection(file: File, sources: list[Hdu], header: Header) -> Transform:
    """From 0-based pixels to degrees in the header's own frame. `header` joins those of the `sources`."""
    from astropy.io import fits
    from astropy.wcs import WCS

    with _lock, warnings.catch_warnings(action="ignore"):
        cards = fits.Header()
        for hdu in reversed(sources):
            cards.extend(fits.Header.fromstring(_wcs_cards(file, hdu)), update=True)
        _mend(cards, header)
        tables = fits.HDUList([fits.PrimaryHDU()])
        for hdu in scan(file) if has_lookup_tables(header) else ():
            if hdu.header.text("EXTNAME") in ("WCSDVARR", "D2IMARR"):
                tables.append(fits.ImageHDU.fromstring(file.read(hdu.offset, hdu.end - hdu.offset)))
        wcs = WCS(cards, tables)
        wcs.wcs.set()

    def projection(x: Floats, y: Floats) -> tuple[Floats, Floats]:
        with _lock:
            world = wcs.all_pix2world(x, y, 0)
        return world[wcs.wcs.lng], world[wcs.wcs.lat]

    return projection


def _wcs_cards(file: File, hdu: Hdu) -> str:
    """The cards of the first two axes, as written. wcslib would stumble over any other that is faulty."""
    text = file.read(hdu.offset, hdu.data_offset - hdu.offset).decode("ascii", "replace")
    cards = (text[at : at + CARD].replace("\ufffd", "?") for at in range(0, len(text), CARD))
    return "".join(filter(_WCS_CARD.match, cards))


def _mend(cards: Any, header: Header) -> None:
    """Make wcslib read SIP, TPV and quoted numbers as `tangent` does."""
    projection = header.text("CTYPE1")[5:]
    unused = ("PV",) if projection == "TAN-SIP" else () if projection.endswith("-SIP") else ("A_", "B_")
    for key in list(cards):
        if key.startswith(unused):
            del cards[key]
        elif isinstance(header.get(key), str) and not math.isnan(header.number(key)):
            cards[key] = header.number(key)
    for axis in (1, 2) if is_tpv(header) else ():
        cards[f"CTYPE{axis}"] = header.text(f"CTYPE{axis}")[:5] + "TPV"
        cards.setdefault(f"PV{axis}_1", 1.0)
