"""The sky and its noise, on a coarse mesh whose cells never straddle a step between amplifiers."""

import functools
from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import HUGE, Ccd
from fpfpipe.stages.extract.frame import BAD, Axis, Frame
from fpfpipe.stages.extract.layout import Layout, find_layout
from fpfpipe.stages.extract.stored import Stored, has_data, pixel
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Floats, Singles, read_only
from fpfpipe.stages.numerics.robust import median

CELL = 64  # pixels; several times the widest PSF
# Rows sampled in each cell. Four give the level to a fifteenth of the noise, and a small CCD affords more.
ROWS, ROWS_WHEN_SMALL, SMALL_CCD = 4, 16, 2_500_000
MIN_SAMPLES = 32
MESH_ROWS_AT_ONCE = 6  # their samples stay in the processor's cache
MAX_SIGNIFICANCE = 1e12  # a value beyond so many σ stands for no data; its square would overflow
SOURCE_LEVEL = 2.0  # in the sky's spread; a pair this high is left out of the noise
NOISE_CLIP = 3.0
CLIPPED_RMS = 0.9848  # of a unit Gaussian, clipped again and again at NOISE_CLIP times that rms
BIWEIGHT_REACH = 3.5  # in the sky's spread; shorter than the usual 4.7, to shed faint sources


def model_sky(ccd: Ccd) -> Frame | None:
    """None when the CCD has no area with data and noise."""
    layout = find_layout(ccd)
    if layout is None:
        return None
    mask = read_only(_bad_pixels(ccd))
    x_cells, y_cells = _cells(layout.x_edges), _cells(layout.y_edges)
    x_axis, y_axis = _axis(ccd.pixels.shape[1], *layout.x_edges), _axis(ccd.pixels.shape[0], *layout.y_edges)
    x0, x1, y0, y1 = layout.bounds
    n_rows = ROWS_WHEN_SMALL if (x1 - x0) * (y1 - y0) < SMALL_CCD else ROWS

    # Each colour of a mosaic has its own sky.
    period = 2 if layout.mosaic else 1
    sky_rows = np.empty((period, sum(len(block) - 1 for block in y_cells), ccd.pixels.shape[1]), np.float32)
    stored, noises = Stored.of(ccd.pixels), []
    for j, i in product(range(period), repeat=2):
        rows, columns = _samples(y_cells, n_rows, period, j), _samples(x_cells, CELL // period, period, i)
        level, noise = _measure_cells(stored, mask, layout, rows, columns)
        if np.isnan(level).all():
            return None
        level = _filter(level, y_cells, x_cells, _despike)
        noise = _filter(noise, y_cells, x_cells, lambda block: _blur(_despike(block)))
        low, rise = (level.take(nodes[i::period], axis=1) for nodes in (x_axis.first, x_axis.second))
        rise -= low
        rise *= x_axis.weight[i::period]
        np.add(low, rise, out=sky_rows[j, :, i::period])
        noises.append(noise)
    noise = np.sqrt(np.mean(np.square(noises, dtype=np.float64), axis=0)).astype(np.float32)
    ceiling = np.float32(min(float(HUGE), MAX_SIGNIFICANCE * float(noise.min())))
    return Frame(
        stored,
        mask,
        layout.bounds,
        layout.blank,
        ceiling,
        layout.mosaic,
        sky_rows,
        y_axis,
        noise,
        y_axis.nearest,
        x_axis.nearest,
    )


def _bad_pixels(ccd: Ccd) -> NDArray[np.uint8]:
    """The survey's mask, and the pixels without a usable variance."""
    if ccd.variance is None:
        return np.zeros((0, 0), np.uint8) if ccd.mask is None else ccd.mask
    mask = (~((ccd.variance > 0) & (ccd.variance < np.inf))).view(np.uint8)
    mask *= np.uint8(BAD)
    if ccd.mask is not None:
        mask |= ccd.mask
    return mask


def _cells(edges: list[int]) -> list[NDArray[np.int64]]:
    """For each block along an axis, the edges of its cells."""
    return [
        np.linspace(start, stop, max(1, round((stop - start) / CELL)) + 1).round().astype(np.int64)
        for start, stop in pairwise(edges)
    ]


@functools.lru_cache(maxsize=8)  # the CCDs of a camera are alike
def _axis(length: int, *block_edges: int) -> Axis:
    """Interpolate between the centres of a block's cells, and extrapolate to its ends."""
    axis = Axis(np.zeros(length, np.int64), np.zeros(length, np.int64), np.zeros(length, np.float32))
    offset = 0
    for edges in _cells(list(block_edges)):
        centres = (edges[:-1] + edges[1:] - 1) / 2
        pixels = np.arange(edges[0], edges[-1])
        axis.first[pixels] = axis.second[pixels] = offset
        if len(centres) > 1:
            node = (np.searchsorted(centres, pixels) - 1).clip(0, len(centres) - 2)
            axis.first[pixels] += node
            axis.second[pixels] += node + 1
            axis.weight[pixels] = (pixels - centres[node]) / np.diff(centres)[node]
        offset += len(centres)
    return axis


def _samples(cells: list[NDArray[np.int64]], count: int, period: int, phase: int) -> NDArray[np.int64]:
    """`count` evenly spread pixels of each cell along an axis, all equal to `phase` modulo `period`."""
    start = np.concatenate([edges[:-1] for edges in cells])[:, None]
    width = np.concatenate([np.diff(edges) for edges in cells])[:, None]
    steps = ((np.arange(count) + 0.5) / count * (width // period)).astype(np.int64)
    return start + (phase - start) % period + period * steps


def _measure_cells(
    stored: Stored,
    mask: NDArray[np.uint8],
    layout: Layout,
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
) -> tuple[Singles, Singles]:
    """The level and the noise of each cell; NaN where it has too few data, or flat ones."""
    level, noise = np.empty((2, len(rows), len(columns)), np.float32)
    # Samples are pairs of pixels two apart. Their difference gives the noise, blind to a slope, to a mosaic,
    # and nearly so to the correlation that resampling leaves between adjacent pixels.
    partners = np.where(columns + 2 <= columns[:, -1:], columns + 2, columns - 2)
    if rows.shape[1] == ROWS:  # with each pixel in one pair, not two, a large CCD takes half the time
        once = np.arange(columns.shape[1]) * (2 if layout.mosaic else 1) % 4 < 2
        columns, partners = columns.compress(once, axis=1), partners.compress(once, axis=1)
    for start in range(0, len(rows), MESH_ROWS_AT_ONCE):
        part = slice(start, start + MESH_ROWS_AT_ONCE)
        means, differences = np.empty((2, level[part].size, rows.shape[1] * columns.shape[1]), np.float32)
        _gather(stored, mask, layout.blank, rows[part], columns, partners, means, differences)
        _level_and_noise(np.sort(means), means, differences, level[part].ravel(), noise[part].ravel())
    return level, noise


@kernel(unroll=False)
def _gather(
    stored: Stored,
    mask: NDArray[np.uint8],
    blank: np.float32,
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    partners: NDArray[np.int64],
    means: Singles,
    differences: Singles,
) -> None:
    """The mean and the absolute difference of each pair in each cell; inf without data."""
    n_cells, n_pairs = columns.shape
    width, missing = max(stored.words.shape[1], stored.shorts.shape[1]), np.float32(np.inf)
    for cell in range(len(means)):
        own, other, band = means[cell], differences[cell], rows[cell // n_cells]
        xs, others = columns[cell % n_cells], partners[cell % n_cells]
        for j in range(len(band)):
            y, start = band[j], j * n_pairs
            for i in range(n_pairs):  # unsigned indices need no test for wrapping round
                own[np.uintp(start + i)] = pixel(stored, y * width + xs[i])
                other[np.uintp(start + i)] = pixel(stored, y * width + others[i])
            for i in range(n_pairs if mask.size else 0):
                if mask[y, xs[i]] | mask[y, others[i]]:
                    own[start + i] = missing
        for i in range(len(own)):
            first, second = own[i], other[i]
            good = has_data(first, blank, HUGE) & has_data(second, blank, HUGE)
            own[i] = (first + second) * np.float32(0.5) if good else missing
            other[i] = abs(first - second) if good else missing


@kernel()
def _level_and_noise(
    ordered: Singles,
    means: Singles,
    differences: Singles,
    level: Singles,
    noise: Singles,
) -> None:
    """Tukey's biweight of each cell's means, sorted in `ordered`, and the rms of its differences over √2."""
    for cell in range(len(ordered)):
        values, count = ordered[cell], ordered.shape[1]
        while count and values[count - 1] == np.inf:
            count -= 1
        level[cell] = noise[cell] = np.nan
        if count < MIN_SAMPLES or values[count // 50] == values[count - 1 - count // 50]:
            continue
        centre = values[count // 2]
        # With whole numbers and little noise, most means equal the median. No clip may fall below one step.
        above = count // 2
        while above < count and values[above] == centre:
            above += 1
        step = values[above] - centre if above < count else centre - values[count // 50]
        spread = max(centre - values[count // 6], step)  # sources widen only the upper side

        # A pair's mean and difference are independent, so leaving out the pairs on a source biases nothing.
        for i in range(ordered.shape[1]):
            on_sky = means[cell, i] <= centre + np.float32(SOURCE_LEVEL) * spread
            differences[cell, i] = differences[cell, i] if on_sky else np.float32(np.inf)
        rms, paired = _clipped_rms(differences[cell], np.float32(2) * spread, step)
        if paired >= MIN_SAMPLES // 2 and rms > 0:
            noise[cell] = rms / (CLIPPED_RMS * np.sqrt(2))
            level[cell] = _biweight(values[:count], centre, np.float32(BIWEIGHT_REACH) * spread)


@inner
def _clipped_rms(sizes: Singles, rms: np.float32, step: np.float32) -> tuple[np.float32, int]:
    for _ in range(4):
        limit = np.float32(max(NOISE_CLIP * rms, 2.5 * step))
        total, count = np.float32(0), np.float32(0)
        for i in range(len(sizes)):
            scaled = min(sizes[i] / limit, np.float32(1))  # so that no unit of flux overflows
            inside = np.float32(scaled < 1)
            total += inside * scaled * scaled
            count += inside
        rms = limit * np.sqrt(total / count)
    return rms, int(count)


@inner
def _biweight(values: Singles, centre: np.float32, reach: np.float32) -> np.float32:
    for _ in range(4):
        total, weights = np.float32(0), np.float32(0)
        for i in range(len(values)):
            offset = (values[i] - centre) / reach
            root = np.float32(1) - offset * offset
            weight = root * root if root > 0 else np.float32(0)
            total += weight * offset
            weights += weight
        centre += reach * total / weights
    return centre


def _filter(
    mesh: Singles,
    y_cells: list[NDArray[np.int64]],
    x_cells: list[NDArray[np.int64]],
    down_columns: Callable[[Singles], Singles],
) -> Singles:
    """Within each block, fill the empty cells and filter along both axes."""
    typical = median(mesh.ravel())
    y_splits, x_splits = (np.cumsum([len(edges) - 1 for edges in cells])[:-1] for cells in (y_cells, x_cells))
    blocks = [np.split(band, x_splits, axis=1) for band in np.split(mesh, y_splits)]
    return np.block(
        [[down_columns(down_columns(_fill(block, typical)).T).T for block in band] for band in blocks]
    )


def _fill(block: Singles, typical: Floats) -> Singles:
    if np.isnan(block).all():
        return np.full_like(block, typical)
    while np.isnan(block).any():
        padded = np.pad(block, 1, mode="edge")
        around = np.stack([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]], axis=-1)
        block = np.where(np.isnan(block), median(around), block)
    return block


def _despike(block: Singles) -> Singles:
    """Flatten what a large source lifts: a median of three, with Tukey's end rule to keep a slope."""
    if len(block) < 3:
        return block
    first, last = 3 * block[1] - 2 * block[2], 3 * block[-2] - 2 * block[-3]
    before, after = np.vstack([first, block[:-1]]), np.vstack([block[1:], last])
    return block.clip(np.minimum(before, after), np.maximum(before, after))


def _blur(block: Singles) -> Singles:
    """One cell gives the noise to 6%, and its neighbours bring that to 2%."""
    padded = np.vstack([block[0], block, block[-1]])
    return (padded[:-2] + block + padded[2:]) / np.float32(3)
