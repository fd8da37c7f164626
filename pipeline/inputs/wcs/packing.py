"""A CCD's WCS as bytes to store: a gzipped FITS file, which any FITS library opens.

Its primary header has the solution's cards as they were written, and these:

    IMAGEW, IMAGEH              the CCD's width and height
    FPFX0, FPFDX, FPFY0, FPFDY  its 0-based pixel (x, y) is the solution's (FPFX0 + FPFDX x, FPFY0 + FPFDY y)

The lookup tables follow, as the extensions that they were.
"""

import gzip
import zlib

from fpfpipe.inputs.files.access import in_memory
from fpfpipe.inputs.fits.detector import Placement
from fpfpipe.inputs.fits.hdus import padded, read_hdu
from fpfpipe.inputs.fits.header import CARD
from fpfpipe.inputs.wcs.sky_map import SkyMap, make_map
from fpfpipe.inputs.wcs.solution import Solution, joined, lookup_tables, wcs_cards

_PLACEMENT_KEYS = ("FPFX0", "FPFDX", "FPFY0", "FPFDY")


def pack_wcs(sky: SkyMap) -> bytes:
    values = {"SIMPLE": "T", "BITPIX": 8, "NAXIS": 0, "EXTEND": "T"}
    values |= {"IMAGEW": sky.shape[1], "IMAGEH": sky.shape[0]}
    values |= {key: repr(float(v)).upper() for key, v in zip(_PLACEMENT_KEYS, sky.placement, strict=True)}
    text = "".join(f"{key:<8}= {value:>20}".ljust(CARD) for key, value in values.items())
    text += sky.solution.cards + "END"
    header = text.ljust(padded(len(text))).encode("ascii")
    return gzip.compress(header + b"".join(sky.solution.tables), compresslevel=6, mtime=0)


def unpack_wcs(packed: bytes) -> SkyMap:
    """The map that was packed, to the bit. Raises ValueError if the bytes are damaged."""
    try:
        file = in_memory(gzip.decompress(packed))
        header = read_hdu(file, 0, 0).header
        shape = header["IMAGEH"], header["IMAGEW"]
        solution = Solution(joined(wcs_cards(header.source)), lookup_tables(file))
        placement = Placement(*(float(header[key]) for key in _PLACEMENT_KEYS))
        return make_map(solution, shape, placement)
    except (OSError, EOFError, zlib.error, KeyError, ValueError) as error:
        raise ValueError(f"not a packed WCS ({error})") from None
