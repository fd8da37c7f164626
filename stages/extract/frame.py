"""A CCD with its sky model, from which any rectangle is cut with the sky removed.

No full-size copy of the pixels or of the sky is ever made: the pixels keep the type that they were stored in,
and every later step reads through `cut`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box, PixelFlag
from fpfpipe.stages.extract.stored import CACHE_LINE, Stored, decode, has_data, rank
from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics.arrays import Floats, Singles
from fpfpipe.stages.numerics.prefetch import prefetch
from fpfpipe.stages.numerics.robust import median

# Plain integers, for the kernels.
BAD = int(PixelFlag.BAD)
SATURATED = int(PixelFlag.SATURATED)
COSMIC_RAY = int(PixelFlag.COSMIC_RAY)
NEIGHBOUR = int(PixelFlag.NEIGHBOUR)
OUTSIDE = int(PixelFlag.OUTSIDE)


class Axis(NamedTuple):
    """For each pixel along an axis, its two nodes of the sky mesh and the weight of the second."""

    first: NDArray[np.int64]
    second: NDArray[np.int64]
    weight: Singles  # outside 0 to 1 beyond the outermost nodes

    @property
    def nearest(self) -> NDArray[np.int64]:
        return np.where(self.weight < 0.5, self.first, self.second)


class Frame(NamedTuple):
    """A tuple, so that kernels can take it."""

    stored: Stored
    mask: NDArray[np.uint8]  # PixelFlag bits; of size 0 when the CCD has none
    bounds: Box
    blank: np.float32  # 0 where zeros stand for no data, otherwise NaN
    ceiling: np.float32  # any value larger than this, of either sign, stands for no data
    mosaic: bool
    sky_rows: Singles  # (2, mesh rows, nx): the mesh spread along x, for even and for odd y
    y_axis: Axis
    noise: Singles  # (mesh rows, mesh columns)
    noise_row: NDArray[np.int64]  # the cell of each y
    noise_column: NDArray[np.int64]  # the cell of each x

    @property
    def pixels(self) -> NDArray[Any]:
        """As `Ccd.pixels`."""
        words, shorts, is_swapped, is_signed = self.stored
        if shorts.size:
            return shorts.view(np.int16 if is_signed else np.uint16)
        return words.view(np.dtype(np.float32).newbyteorder("S" if is_swapped else "="))

    def with_pixels(self, pixels: NDArray[Any]) -> "Frame":
        return self._replace(stored=Stored.of(pixels))

    def sky_at(self, x: Floats, y: Floats) -> Singles:
        column, row = self._lit_pixel(x, y)
        first, second, weight = self.y_axis.first[row], self.y_axis.second[row], self.y_axis.weight[row]
        low, high = self.sky_rows[row & 1, first, column], self.sky_rows[row & 1, second, column]
        return low + weight * (high - low)

    def noise_at(self, x: Floats, y: Floats) -> Singles:
        column, row = self._lit_pixel(x, y)
        return self.noise[self.noise_row[row], self.noise_column[column]]

    def typical_sky(self) -> tuple[float, float]:
        """The median level and the median noise."""
        some_columns = slice(self.bounds.x0, self.bounds.x1, 33)  # an odd step, for both colours of a mosaic
        return float(median(self.sky_rows[:, :, some_columns].ravel())), float(median(self.noise.ravel()))

    def _lit_pixel(self, x: Floats, y: Floats) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The column and row of the nearest one."""
        x0, x1, y0, y1 = self.bounds
        return nearest_pixel(x).clip(x0, x1 - 1), nearest_pixel(y).clip(y0, y1 - 1)


def nearest_pixel(coordinate: Floats) -> NDArray[np.int64]:
    return np.floor(coordinate + 0.5).astype(np.int64)


def cut_squares(
    frame: Frame, x0: NDArray[np.int64], y0: NDArray[np.int64], size: int
) -> tuple[Singles, NDArray[np.uint8]]:
    """The images and masks, (n, size, size), of the squares that start at these pixels."""
    images, masks = np.empty((len(x0), size, size), np.float32), np.zeros((len(x0), size, size), np.uint8)
    _cut_each(frame, x0, y0, images, masks)
    return images, masks


@kernel(unroll=False)
def _cut_each(
    frame: Frame,
    x0: NDArray[np.int64],
    y0: NDArray[np.int64],
    images: Singles,
    masks: NDArray[np.uint8],
) -> None:
    size = images.shape[1]
    for k in range(len(images)):
        following = min(k + 1, len(images) - 1)
        cut(
            frame,
            Box(x0[k], x0[k] + size, y0[k], y0[k] + size),
            x0[following],
            y0[following],
            images[k],
            masks[k],
        )


@inner
def cut(frame: Frame, box: Box, next_x: int, next_y: int, image: Singles, mask: NDArray[np.uint8]) -> bool:
    """Copy a box into the corner of `image`, less the sky and 0 without data. Return whether it has any flag.

    Only then is `mask` sure to be filled with the flags. A box's rows lie far apart in memory, so meanwhile
    those of the caller's next box, which starts at (next_x, next_y), are asked for.
    """
    bounds, axis, stored = frame.bounds, frame.y_axis, frame.stored
    left, right = max(box.x0, bounds.x0), min(box.x1, bounds.x1)
    bottom, top = max(box.y0, bounds.y0), min(box.y1, bounds.y1)
    flagged = left > box.x0 or right < box.x1 or bottom > box.y0 or top < box.y1
    if flagged:
        for j in range(box.y1 - box.y0):
            for i in range(box.x1 - box.x0):
                image[j, i], mask[j, i] = 0, OUTSIDE
    if left >= right:
        return True

    (wrap, limit), highest = _limits(frame), np.uint32(0)
    for y in range(bottom, top):
        ahead = (next_y + y - box.y0) * frame.sky_rows.shape[2] + next_x
        for pixel in range(ahead, ahead + right - left + CACHE_LINE - 1, CACHE_LINE):
            if stored.shorts.size:
                prefetch(stored.shorts, pixel)
            else:
                prefetch(stored.words, pixel)
        values = image[y - box.y0, left - box.x0 : right - box.x0]
        rows = frame.sky_rows[y & frame.mosaic]  # other skies have one set of rows in the cache, not two
        sky = rows[axis.first[y], left:], rows[axis.second[y], left:], axis.weight[y]
        if stored.shorts.size:
            highest = max(highest, _less_sky(stored.shorts[y, left:], stored.is_signed, sky, wrap, values))
        else:
            highest = max(highest, _less_sky(stored.words[y, left:], stored.is_swapped, sky, wrap, values))
    missing = highest >= limit
    if not (flagged or missing or frame.mask.size):
        return False

    found, limits = np.uint8(0), (frame.blank, frame.ceiling)
    for y in range(bottom, top):
        values, flags = image[y - box.y0, left - box.x0 :], mask[y - box.y0, left - box.x0 :]
        if frame.mask.size:
            given = frame.mask[y, left:]
            for i in range(right - left):
                flags[i] = given[i]
                found = max(found, given[i])
        else:
            for i in range(right - left):
                flags[i] = 0
        if missing and stored.shorts.size:
            _flag_missing(stored.shorts[y, left:right], stored.is_signed, limits, values, flags)
        elif missing:
            _flag_missing(stored.words[y, left:right], stored.is_swapped, limits, values, flags)
    return bool(flagged or missing or found > 0)


@inner
def add_rows(frame: Frame, x0: int, y: int, sums: Singles) -> bool:
    """Add rows y and y + 1 from x0 on, sky and all. False, and no sums, if any of their pixels has a flag."""
    stored, (wrap, limit), found = frame.stored, _limits(frame), np.uint8(0)
    for row in range(y, y + 2 if frame.mask.size else y):
        given = frame.mask[row, x0:]
        for i in range(len(sums)):
            found = max(found, given[i])
    if found:
        return False
    if stored.shorts.size:
        return bool(
            _add(stored.shorts[y, x0:], stored.shorts[y + 1, x0:], stored.is_signed, wrap, sums) < limit
        )
    return bool(_add(stored.words[y, x0:], stored.words[y + 1, x0:], stored.is_swapped, wrap, sums) < limit)


@disjoint
def _add(
    lower: NDArray[Any], upper: NDArray[Any], is_altered: bool, wrap: np.uint32, sums: Singles
) -> np.uint32:
    highest = np.uint32(0)
    for i in range(len(sums)):
        one, other = decode(lower[i], is_altered), decode(upper[i], is_altered)
        highest = max(highest, max(rank(one, wrap), rank(other, wrap)))
        sums[i] = one + other
    return highest


@inner
def _limits(frame: Frame) -> tuple[np.uint32, np.uint32]:
    """The frame's `wrap`, and the `rank` from which a value stands for no data."""
    wrap = np.uint32(frame.blank == 0)
    return wrap, rank(frame.ceiling, wrap)


@disjoint
def _less_sky(
    row: NDArray[Any],
    is_altered: bool,
    sky: tuple[Singles, Singles, np.float32],
    wrap: np.uint32,
    values: Singles,
) -> np.uint32:
    """Fill `values` from a row of `Stored`. Return their highest `rank`."""
    (low, high, weight), highest = sky, np.uint32(0)
    for i in range(len(values)):
        value = decode(row[i], is_altered)
        highest = max(highest, rank(value, wrap))
        values[i] = value - (low[i] + weight * (high[i] - low[i]))
    return highest


@disjoint
def _flag_missing(
    row: NDArray[Any],
    is_altered: bool,
    limits: tuple[np.float32, np.float32],
    values: Singles,
    flags: NDArray[np.uint8],
) -> None:
    for i in range(len(row)):
        if not has_data(decode(row[i], is_altered), *limits):
            values[i], flags[i] = 0, flags[i] | BAD


@inner
def cut_light(
    frame: Frame, box: Box, next_x: int, next_y: int, image: Singles, mask: NDArray[np.uint8]
) -> bool:
    """As `cut`, with masked pixels set to 0. Saturated ones stay, so that their stars are still found."""
    flagged = cut(frame, box, next_x, next_y, image, mask)
    for j in range(box.y1 - box.y0 if flagged else 0):
        values, flags = image[j], mask[j]
        for i in range(box.x1 - box.x0):
            values[i] *= np.float32((flags[i] == 0) | (flags[i] & SATURATED != 0))
    return flagged
