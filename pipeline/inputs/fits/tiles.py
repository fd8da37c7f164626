"""Tile-compressed images (.fz). Rice, which most archives use, goes to our kernel; the rest to astropy."""

import io
import re
import threading
import warnings
import zlib
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fpfpipe.inputs.files.access import File
from fpfpipe.inputs.fits import rice
from fpfpipe.inputs.fits.hdus import DTYPES, Hdu, padded
from fpfpipe.inputs.fits.header import Header
from fpfpipe.stages.numerics.arrays import read_only

_FORMATS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8", "P": "2>u4", "Q": "2>i8"}
_DITHERINGS = {"SUBTRACTIVE_DITHER_1": 1, "SUBTRACTIVE_DITHER_2": 2}
# The C decoder of HCOMPRESS keeps its state in global variables.
_astropy_lock = threading.Lock()


def is_rice(hdu: Hdu) -> bool:
    """Whether `read_rice` can read it."""
    return (
        hdu.is_tiled
        and hdu.header.text("ZCMPTYPE") in ("RICE_1", "RICE_ONE")
        and hdu.shape == hdu.axes[1::-1]
        and hdu.header["ZBITPIX"] != 64
        and _parameter(hdu.header, "BYTEPIX", 4) in (1, 2, 4)
        and all(re.fullmatch("1?[BIJKEDPQ].*", form) for form in _columns(hdu.header).values())
        and "NULL_PIXEL_MASK" not in _columns(hdu.header)
    )


def read_rice(file: File, hdu: Hdu, dtype: DTypeLike = np.float32, keep_zeros: bool = False) -> NDArray[Any]:
    """The pixel values as float32 or a 16-bit type that holds them, or as int32 the stored integers.

    Quantising with a dither turns 0 into noise of up to half a step. `keep_zeros` turns that back into 0,
    for a weight, in which 0 marks a bad pixel.
    """
    header = hdu.header
    data = file.view(hdu.data_offset, hdu.data_size + rice.PADDING)
    if len(data) < hdu.data_size:
        raise ValueError("the file is truncated")
    if missing := hdu.data_size + rice.PADDING - len(data):
        data = read_only(np.pad(data, (0, missing)))
    boxes = _boxes(hdu)
    row = np.dtype([(name, _FORMATS[form.lstrip("1")[0]]) for name, form in _columns(header).items()])
    if row.itemsize != header["NAXIS1"]:
        raise ValueError("the table of compressed tiles is damaged")
    table = data[: len(boxes) * row.itemsize].view(row)

    is_float = header["ZBITPIX"] < 0
    spans = _spans(hdu, table, "COMPRESSED_DATA")
    scalings = _scalings(header, table, is_float, keep_zeros)
    width, block = 8 * _parameter(header, "BYTEPIX", 4), max(_parameter(header, "BLOCKSIZE", 32), 1)
    dithering = _DITHERINGS.get(header.text("ZQUANTIZ"), 0) if is_float else 0
    dither = (rice.dither_table(), dithering, int(header.number("ZDITHER0", 1)) - 1)
    image = np.empty(hdu.shape, dtype)
    target = image.view(np.uint16) if image.itemsize == 2 else image
    kinds = (np.float32, np.int32, np.uint16)
    targets: Any = [target if target.dtype == kind else np.empty((0, 0), kind) for kind in kinds]
    damaged = rice.decode_tiles(data, spans, boxes, scalings, width, block, *dither, *targets)
    if damaged >= 0:
        raise ValueError(f"the compressed data are damaged at row {boxes[damaged, 2]}")
    if not spans[:, 1].all():
        _fill_lossless_tiles(hdu, data, table, np.flatnonzero(spans[:, 1] == 0), image)
    return image


def has_own_scaling(hdu: Hdu) -> bool:
    """Whether its tiles are scaled or have a blank value, apart from BSCALE, BZERO and BLANK."""
    return any(name in hdu.header or name in _columns(hdu.header) for name in ("ZSCALE", "ZZERO", "ZBLANK"))


def _columns(header: Header) -> dict[str, str]:
    numbers = range(1, min(int(header.number("TFIELDS", 0)), 999) + 1)
    return {header.text(f"TTYPE{n}"): header.text(f"TFORM{n}") for n in numbers}


def _parameter(header: Header, name: str, default: int) -> int:
    return next((int(header[f"ZVAL{n}"]) for n in range(1, 5) if header.text(f"ZNAME{n}") == name), default)


def _boxes(hdu: Hdu) -> NDArray[np.int64]:
    ny, nx = hdu.shape
    width, height = int(hdu.header.number("ZTILE1", nx)), int(hdu.header.number("ZTILE2", 1))
    if min(width, height) < 1 or -(-nx // width) * -(-ny // height) != hdu.header["NAXIS2"]:
        raise ValueError("the compressed tiles do not add up to the image that the header describes")
    y, x = (corner.ravel() for corner in np.mgrid[0:ny:height, 0:nx:width].astype(np.int64))
    return np.stack([x, np.minimum(x + width, nx), y, np.minimum(y + height, ny)], axis=1)


def _spans(hdu: Hdu, table: NDArray[Any], column: str) -> NDArray[np.int64]:
    """Where each tile's bytes start in the data unit, and how many they are."""
    lengths, starts = table[column].astype(np.int64).T
    starts = starts + int(hdu.header.number("THEAP", table.nbytes))
    if np.any((lengths < 0) | (starts < 0) | (lengths > hdu.data_size - starts)):
        raise ValueError("the table of compressed tiles is damaged")
    return np.stack([starts, lengths], axis=1)


def _scalings(header: Header, table: NDArray[Any], is_float: bool, keep_zeros: bool) -> NDArray[np.float64]:
    def per_tile(name: str, default: float) -> Any:
        return table[name] if name in (table.dtype.names or ()) else header.number(name, default)

    scalings = np.zeros((len(table), 4))
    scale, zero = header.number("BSCALE", 1), header.number("BZERO", 0)
    scalings[:, 0] = per_tile("ZSCALE", 1) * scale
    scalings[:, 1] = per_tile("ZZERO", 0) * scale + zero
    scalings[:, 2] = per_tile("ZBLANK", rice.NO_BLANK if is_float else header.number("BLANK", rice.NO_BLANK))
    scalings[:, 3] = 0.501 * scalings[:, 0] if is_float and keep_zeros else 0
    return scalings


def _fill_lossless_tiles(
    hdu: Hdu,
    data: NDArray[np.uint8],
    table: NDArray[Any],
    tiles: NDArray[np.intp],
    image: NDArray[np.float32],
) -> None:
    """A tile of floats with no noise to quantise by, such as a blank row, is stored in another column."""
    column = next((name for name in table.dtype.names or () if name.endswith("_COMPRESSED_DATA")), None)
    column = column or "UNCOMPRESSED_DATA"
    if hdu.header["ZBITPIX"] > 0 or column not in (table.dtype.names or ()):
        raise ValueError("the table of compressed tiles is damaged")
    dtype = np.dtype(DTYPES[hdu.header["ZBITPIX"]])
    for (start, length), (x0, x1, y0, y1) in zip(
        _spans(hdu, table, column)[tiles], _boxes(hdu)[tiles], strict=True
    ):
        size = (x1 - x0) * (y1 - y0) * dtype.itemsize
        if column == "UNCOMPRESSED_DATA":
            content = data[start : start + size].tobytes()
        else:
            content = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(
                data[start : start + length].data, size
            )
        image[y0:y1, x0:x1] = np.frombuffer(content, dtype).reshape(y1 - y0, x1 - x0)


def read_with_astropy(file: File, hdu: Hdu) -> NDArray[Any]:
    """The stored values of an image in any other compression, before BSCALE, BZERO and BLANK."""
    from astropy.io import fits

    size = hdu.end - hdu.offset
    content = file.read(hdu.offset, size)
    if len(content) < hdu.data_offset + hdu.data_size - hdu.offset:
        raise ValueError("the file is truncated")
    alone = io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + content.ljust(padded(size), b"\0"))
    del content
    with (
        _astropy_lock,
        warnings.catch_warnings(action="ignore"),
        fits.open(alone, do_not_scale_image_data=True, uint=False) as hdus,
    ):
        try:
            return np.asarray(hdus[1].data).reshape(hdu.shape)
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise ValueError(f"the compressed data are damaged, or of an unknown kind ({error})") from None
