"""A CCD with its sky model, from which any rectangle is cut with the sky removed.

No full-size copy of the pixels or of the sky is ever made: the pixels keep the type that they were stored in,
and every later step reads through `cut`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box, PixelFlag
from fpfpipe.stages.extract.stored import Stored, ask_for, has_data, pixel, pixels_from
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Floats, Singles
from fpfpipe.stages.numerics.lanes import LANES, Lanes, anywhere, load, load_one, pick, spread, store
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
    sky_rows: Singles  # (1, mesh rows, nx): the mesh spread along x. A mosaic has two, for even and odd y.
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
        low, high = (self.sky_rows[row & self.mosaic, nodes, column] for nodes in (first, second))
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
    """Copy a box to the corner of `image`, less the sky and 0 without data. False if it surely has no flag.

    Only if True is `mask` filled with the flags. A box's rows lie far apart in memory, so meanwhile
    those of the caller's next box, which starts at (next_x, next_y), are asked for.
    """
    bounds, stored, width, stride = frame.bounds, frame.stored, frame.sky_rows.shape[2], image.shape[1]
    left, right = max(box.x0, bounds.x0), min(box.x1, bounds.x1)
    bottom, top = max(box.y0, bounds.y0), min(box.y1, bounds.y1)
    flagged = left > box.x0 or right < box.x1 or bottom > box.y0 or top < box.y1
    if flagged:
        for j in range(box.y1 - box.y0):
            for i in range(box.x1 - box.x0):
                image[j, i], mask[j, i] = 0, OUTSIDE
    if left >= right:
        return True

    sizes, least, narrow = spread(0), spread(1), right - left < LANES
    for y in range(bottom, bottom if narrow else top):
        low, high, weight = sky_nodes(frame, y, width)
        ahead, target = (next_y + y - box.y0) * width + next_x - left, (y - box.y0) * stride - box.x0
        for column in range(left, right, LANES):  # the last lanes overlap those before
            x = min(column, right - LANES)
            ask_for(stored, ahead + column)
            values, sky = pixels_from(stored, y * width + x), load(frame.sky_rows, low + x)
            sizes, least = sizes + abs(values), min(least, abs(values))
            store(image, target + x, values - (sky + weight * (load(frame.sky_rows, high + x) - sky)))
        ask_for(stored, ahead + right - 1)
    missing = narrow or may_lack_data(frame, sizes, least)
    if not (flagged or missing or frame.mask.size):
        return False

    found = np.uint8(0)
    for y in range(bottom, top):
        flags = mask[y - box.y0, left - box.x0 :]
        if frame.mask.size:
            given = frame.mask[y, left:]
            for i in range(right - left):
                flags[i] = given[i]
                found = max(found, given[i])
        else:
            for i in range(right - left):
                flags[i] = 0
        if missing:
            _flag_missing(frame, y, left, right, image[y - box.y0, left - box.x0 :], flags)
    return bool(flagged or missing or found > 0)


@inner
def sky_nodes(frame: Frame, y: int, width: int) -> tuple[int, int, Lanes]:
    """Where the two rows of the mesh for row y start in `sky_rows` of this width, and the second's weight."""
    axis, first = frame.y_axis, (y & frame.mosaic) * frame.sky_rows.shape[1]
    row = np.uintp(y)
    return (first + axis.first[row]) * width, (first + axis.second[row]) * width, load_one(axis.weight, y)


@inner
def may_lack_data(frame: Frame, sizes: Lanes, least: Lanes) -> bool:
    """From the sum and the least of some pixels' absolute values, which cost less than a test of each."""
    return bool(anywhere(~(sizes < frame.ceiling) | (least == frame.blank)))


@inner
def _flag_missing(
    frame: Frame, y: int, left: int, right: int, values: Singles, flags: NDArray[np.uint8]
) -> None:
    """One pixel at a time, in the runs that have any without data and in a row that is shorter than a run."""
    width, blank, ceiling = frame.sky_rows.shape[2], frame.blank, frame.ceiling
    low, high, weight = sky_nodes(frame, y, width)
    for column in range(left, right, LANES):
        end = min(column + LANES, right)
        start = y * width + end - LANES
        if right - left < LANES or anywhere(~has_data(pixels_from(frame.stored, start), blank, ceiling)):
            for x in range(column, end):
                value, sky = pixel(frame.stored, y * width + x), load_one(frame.sky_rows, low + x)
                sky += weight * (load_one(frame.sky_rows, high + x) - sky)
                good = has_data(value, blank, ceiling)
                values[x - left] = value - pick(sky, 0) if good else 0
                flags[x - left] |= 0 if good else BAD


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
