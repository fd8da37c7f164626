"""Reading one CCD: its pixels, mask and variance, each in one pass and with no second copy."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fpfpipe.errors import FpfpipeError, InputError
from fpfpipe.inputs.files.access import File, open_file
from fpfpipe.inputs.files.urls import cause
from fpfpipe.inputs.fits import checksums, tiles
from fpfpipe.inputs.fits.hdus import DTYPES, Hdu, label, read_hdu
from fpfpipe.inputs.fits.layout import CcdLayout, Plane
from fpfpipe.stages.data.ccd import Box, Ccd, PixelFlag

_CACHED_PIXELS = 1 << 16  # as many as stay in the L2 cache through several steps of arithmetic
_ASINH_SCALE = 2.5 / math.log(10)  # of Pan-STARRS stacks
# A mask of unknown meaning that marks more than this has been misunderstood.
_MOST_OF_A_CCD = 0.9
# The width of the strips that are compared across the edge of DATASEC, in pixels.
_STRIP = 8
# By BITPIX, BSCALE and BZERO, the pixels that need not become float32.
_UNCONVERTED: dict[tuple[float, ...], DTypeLike] = {
    (-32, 1, 0): ">f4",
    (16, 1, 0): np.int16,
    (16, 1, 2**15): np.uint16,
}


def read_ccd(layout: CcdLayout) -> Ccd:
    """Read a CCD. Raises InputError, which fails this CCD alone."""
    if layout.problem:
        raise InputError(layout.problem)
    mask = _read_mask(layout.mask, layout) if layout.mask else None
    variance = None
    if layout.weight:
        variance, mask = _read_variance(layout.weight, layout, mask)
    with _opened(layout, layout) as (file, hdu):
        pixels = _read_pixels(file, hdu)
    amplifiers = layout.amplifiers
    if len(amplifiers) == 1 and _is_lit_outside(pixels, amplifiers[0]):
        amplifiers = ()
    return Ccd(pixels, mask, variance, amplifiers, layout.gain, layout.saturation)


@contextlib.contextmanager
def _opened(plane: CcdLayout | Plane, layout: CcdLayout) -> Iterator[tuple[File, Hdu]]:
    with open_file(plane.path) as file, np.errstate(all="ignore"):
        try:
            hdu = read_hdu(file, plane.hdu, plane.offset)
            if hdu.shape != layout.shape:
                raise ValueError("the file changed while it was being read")
            with checksums.verified(file, hdu) if layout.verify else contextlib.nullcontext(file) as source:
                yield source, hdu
        except (FpfpipeError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"{label(plane.path, plane.hdu)}: {cause(error)}") from None


def _stored(file: File, hdu: Hdu) -> Iterator[tuple[slice, NDArray[Any]]]:
    """The stored values of the flattened image, in pieces that fit in the cache."""
    if tiles.is_rice(hdu):
        pieces = iter(
            [tiles.read_rice(file, hdu, np.int32 if hdu.header["ZBITPIX"] > 0 else np.float32).ravel()]
        )
    elif hdu.is_tiled:
        pieces = iter([tiles.read_with_astropy(file, hdu).ravel()])
    else:
        pieces = _read_plain(file, hdu)
    done = 0
    for piece in pieces:
        for start in range(0, piece.size, _CACHED_PIXELS):
            values = piece[start : start + _CACHED_PIXELS]
            yield slice(done, done + values.size), values
            done += values.size


def _read_plain(file: File, hdu: Hdu) -> Iterator[NDArray[Any]]:
    dtype = DTYPES[int(hdu.header.number("BITPIX"))]
    for start in range(0, hdu.data_size, file.piece):
        size = min(file.piece, hdu.data_size - start)
        content = file.read(hdu.data_offset + start, size)
        if len(content) < size:
            raise ValueError("the file is truncated")
        yield np.frombuffer(content, dtype)


def _scaling(hdu: Hdu) -> tuple[float, float]:
    scale, zero = hdu.header.number("BSCALE", 1), hdu.header.number("BZERO", 0)
    if not (math.isfinite(scale + zero) and scale):
        raise ValueError(
            f"BSCALE = {hdu.header.get('BSCALE', 1)} and BZERO = {hdu.header.get('BZERO', 0)} are no scaling"
        )
    return scale, zero


def _read_pixels(file: File, hdu: Hdu) -> NDArray[Any]:
    """The physical values, in their stored type where that holds them and the stages take it."""
    header = hdu.header
    bitpix = header.number("ZBITPIX" if hdu.is_tiled else "BITPIX")
    dtype = _UNCONVERTED.get((bitpix, *_scaling(hdu)))
    if dtype is None or "BSOFTEN" in header or (hdu.is_tiled and tiles.has_own_scaling(hdu)):
        return _read_values(file, hdu)
    if bitpix < 0 and not hdu.is_tiled:
        content = file.view(hdu.data_offset, hdu.data_size)
        if len(content) < hdu.data_size:
            raise ValueError("the file is truncated")
        return content.view(dtype).reshape(hdu.shape)
    if bitpix < 0 or "BLANK" in header or "ZBLANK" in header:
        return _read_values(file, hdu)
    if tiles.is_rice(hdu):
        return tiles.read_rice(file, hdu, dtype)
    image = np.empty(hdu.shape, dtype)
    for part, stored in _stored(file, hdu):
        out = image.reshape(-1)[part]
        out[:] = stored
        if dtype == np.uint16:
            out += np.uint16(2**15)
    return image


def _read_values(file: File, hdu: Hdu, is_weight: bool = False) -> NDArray[np.float32]:
    """The physical values, with NaN for BLANK."""
    scale, zero = _scaling(hdu)
    if tiles.is_rice(hdu):
        image = tiles.read_rice(file, hdu, keep_zeros=is_weight)
    else:
        image = np.empty(hdu.shape, np.float32)
        blank = hdu.header.number("BLANK", hdu.header.number("ZBLANK"))
        for part, stored in _stored(file, hdu):
            out = image.reshape(-1)[part]
            _scale(stored, scale, zero, out)
            if stored.dtype.kind != "f" and not math.isnan(blank):
                out[stored == int(blank)] = np.nan
    if (softening := hdu.header.number("BSOFTEN")) > 0:
        image /= _ASINH_SCALE
        np.sinh(image, out=image)
        image *= 2 * softening
        image += hdu.header.number("BOFFSET", 0)
    return image


def _scale(stored: NDArray[Any], scale: float, zero: float, out: NDArray[np.float32]) -> None:
    if scale == 1 and zero == 0:
        out[:] = stored
    elif scale == 1 and stored.itemsize <= 2:  # exact in float32, which is twice as fast
        out[:] = stored
        out += zero
    elif scale == 1 and zero == 2**63 and stored.dtype.kind == "i":  # unsigned, beyond the reach of float64
        out[:] = stored.astype(np.uint64) ^ np.uint64(2**63)
    else:
        out[:] = stored.astype(np.float64) * scale + zero


def _read_variance(
    plane: Plane, layout: CcdLayout, mask: NDArray[np.uint8] | None
) -> tuple[NDArray[np.float32] | None, NDArray[np.uint8] | None]:
    """The variance, and the mask with the pixels added that have no usable one. Those have NaN."""
    flags = np.zeros(layout.shape, np.uint8) if mask is None else mask
    with _opened(plane, layout) as (file, hdu):
        variance = _read_values(file, hdu, is_weight=True)
        # A raw or simulated file may carry an error plane that nothing has filled in yet.
        if plane.kind != "inverse_variance" and not np.fmax.reduce(variance, axis=None) > 0:
            return None, mask
        for start in range(0, variance.size, _CACHED_PIXELS):
            values = variance.reshape(-1)[start : start + _CACHED_PIXELS]
            if plane.kind == "inverse_variance":
                np.reciprocal(values, out=values)
            elif plane.kind == "sigma":
                values *= np.abs(values)
            bad = ~((values > 0) & (values < np.inf))
            if bad.any():
                values[bad] = np.nan
                flags.reshape(-1)[start : start + _CACHED_PIXELS] |= bad * np.uint8(PixelFlag.BAD)
    return variance, flags


def _read_mask(plane: Plane, layout: CcdLayout) -> NDArray[np.uint8]:
    mask = np.zeros(layout.shape, np.uint8)
    with _opened(plane, layout) as (file, hdu):
        scale, zero = (1.0, 0.0) if tiles.is_rice(hdu) and hdu.header["ZBITPIX"] < 0 else _scaling(hdu)
        for part, stored in _stored(file, hdu):
            marked = np.flatnonzero(stored != -zero / scale) if plane.kind != "good" else slice(None)
            values = stored[marked]
            if values.dtype.kind == "f" or scale != 1:  # a NaN sets every bit
                values = np.nan_to_num(np.rint(values * scale + zero), nan=-1).astype(np.int64)
            else:
                values = values.astype(np.int64) + np.uint64(int(zero) % 2**64).astype(np.int64)
            mask.reshape(-1)[part][marked] = _flags(values, plane)
        if plane.bad is None and np.count_nonzero(mask) > _MOST_OF_A_CCD * mask.size and plane.kind != "good":
            raise ValueError(
                "this mask marks nearly every pixel; say in [input] which values are bad (mask_bad), "
                'or that non-zero is good (mask_kind = "good")'
            )
    return mask


def _flags(values: NDArray[np.int64], plane: Plane) -> NDArray[np.uint8]:
    """The PixelFlag bits for values of a survey's mask."""
    if plane.kind == "good":
        return (values <= 0) * np.uint8(PixelFlag.BAD)

    def among(wanted: tuple[int, ...]) -> NDArray[np.bool_]:
        if plane.kind == "codes":
            return np.isin(values, wanted)
        return (values & np.bitwise_or.reduce(np.array(wanted, np.int64))) != 0

    saturated, cosmic_ray = among(plane.saturated), among(plane.cosmic_ray)
    bad = (values != 0) & ~saturated & ~cosmic_ray if plane.bad is None else among(plane.bad)
    return (
        bad * np.uint8(PixelFlag.BAD)
        | saturated * np.uint8(PixelFlag.SATURATED)
        | cosmic_ray * np.uint8(PixelFlag.COSMIC_RAY)
    )


def _is_lit_outside(pixels: NDArray[Any], lit: Box) -> bool:
    """Whether DATASEC is stale although it fits: the sky goes on unchanged across each of its edges."""
    rows, columns = pixels[lit.y0 : lit.y1], pixels[:, lit.x0 : lit.x1].T
    edges = [(rows, lit.x0), (rows, lit.x1), (columns, lit.y0), (columns, lit.y1)]
    for image, edge in edges:
        if 0 < edge < image.shape[1]:
            sides = (image[:, max(edge - _STRIP, 0) : edge], image[:, edge : edge + _STRIP])
            (low, middle, high), (other_low, other_middle, other_high) = (
                np.percentile(side, (16, 50, 84)) for side in sides
            )
            sigma, other_sigma = (high - low) / 2, (other_high - other_low) / 2
            # Overscan lacks the sky and its photon noise. These bounds are far above the sampling error.
            if not (abs(middle - other_middle) < 0.3 * sigma and 0.8 * sigma < other_sigma < 1.25 * sigma):
                return False
    return True
