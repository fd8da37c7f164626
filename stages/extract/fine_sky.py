"""A sky that follows nebulosity and unresolved stars, and its noise, from an image without its stars.

The image is binned to about one FWHM and passed through a Wiener filter, made from its own power spectrum. So
the sky is as fine as there is structure above the noise, and never as fine as a star.
"""

from itertools import pairwise, product

import numpy as np
from scipy import fft, ndimage

from fpfpipe.stages.extract.layout import Layout
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Floats, Singles
from fpfpipe.stages.numerics.robust import median

BIN_FWHM = 0.9
# The percentile, and the side in bins, of the filter that gives the first sky with the stars still in; by
# whether there is a nebula to follow, or only a crowd to stay under.
FIRST_FILTER = {True: (50, 5), False: (20, 7)}
MARGIN = 4  # empty bins round each amplifier, into which the sky may run on as it will
STAR_FREQUENCY = 0.6  # of the bins' Nyquist frequency: the power above it is that of noise and of faint stars
FLOOR = 2.0  # times that power, which the sky's must exceed
RINGS = 40  # of the power spectrum
ROUNDS = 8  # each fills in more of the sky under the stars and the masks
CLIP = 2.0  # in a pixel's noise: no bin pulls harder in one round, so that a bright source does not ring
BRIGHT_CLIP = 0.1  # or this share of a nebula's brightness, since its structure is in proportion
NOISE_CELL, NOISE_SMOOTHING, NOISE_CLIP = 4, 2.0, 3.0  # pixels; cells; σ
CLIPPED_MEAN = 2 * 0.7912  # of |a − b − c + d| after that clip, for pixels of unit noise


class FineSky:
    """The sky of each block of a CCD's layout, kept as bins."""

    def __init__(self, pixels: Singles, good: Bools, layout: Layout, fwhm: float, nebulous: bool) -> None:
        self.bin = max(2, round(BIN_FWHM * fwhm))
        self.blocks = [
            (slice(*rows), slice(*columns))
            for rows, columns in product(pairwise(layout.y_edges), pairwise(layout.x_edges))
        ]
        self.levels = []
        for block in self.blocks:
            weight = self._binned(good[block])
            level = self._binned(np.where(good[block], pixels[block], 0)) / np.maximum(weight, 1e-6)
            nearest = ndimage.distance_transform_edt(weight == 0, return_distances=False, return_indices=True)
            level = ndimage.percentile_filter(level[tuple(nearest)], *FIRST_FILTER[nebulous], mode="nearest")
            self.levels.append(ndimage.gaussian_filter(level, 1.0, mode="nearest"))

    def draw(self, image: Singles) -> None:
        """Write the sky into the image, as the smooth function that has the bins' means."""
        start = MARGIN * self.bin
        for block, level in zip(self.blocks, self.levels, strict=True):
            mean = level.mean()
            fine = fft.dctn(level - mean, norm="forward")
            for axis, length in enumerate(image[block].shape):
                frequency = np.arange(level.shape[axis]) / (2 * level.shape[axis])  # cycles a bin
                kept = (np.sinc(frequency) / np.sinc(frequency / self.bin)).astype(np.float32)
                fine /= np.expand_dims(kept, 1 - axis)
                fine = fft.idct(fine, n=self.bin * level.shape[axis], axis=axis, norm="forward")
                fine = fine[start : start + length] if axis == 0 else fine[:, start : start + length]
            np.add(fine, mean, out=image[block])

    def improve(self, residual: Singles, weight: Singles, noise: float) -> None:
        """Take in what is smooth in the `residual`, which has this sky and the stars taken out."""
        for k, (block, level) in enumerate(zip(self.blocks, self.levels, strict=True)):
            share = self._binned(weight[block])
            left = self._binned(weight[block] * residual[block]) / np.maximum(share, 1e-6)
            share = np.minimum(share / max(float(median(share.ravel())), 0.1), 1)
            mean = level.mean()
            limit = np.maximum(CLIP * noise, BRIGHT_CLIP * (level - mean))
            data, level = level - mean + left, level - mean
            for turn in range(ROUNDS):
                spectrum = fft.dctn(level + share * np.clip(data - level, -limit, limit), norm="ortho")
                if turn % 4 == 0:
                    response = _wiener(spectrum / np.float32(noise))
                level = fft.idctn(spectrum * response, norm="ortho")
            self.levels[k] = level + mean

    def _binned(self, image: Floats | Bools) -> Singles:
        shape = [fft.next_fast_len(-(-side // self.bin) + 2 * MARGIN, real=True) for side in image.shape]
        bins, inner = np.zeros(shape, np.float32), bin_means(image, self.bin)
        bins[MARGIN : MARGIN + inner.shape[0], MARGIN : MARGIN + inner.shape[1]] = inner
        return bins


def _wiener(spectrum: Singles) -> Singles:
    fy, fx = (np.arange(side, dtype=np.float32) / side for side in spectrum.shape)
    frequency = np.hypot(fy[:, None], fx)
    ring = np.minimum(frequency * RINGS, RINGS).astype(np.int64).ravel()
    counts = np.bincount(ring, minlength=RINGS + 1)
    power = np.bincount(ring, spectrum.ravel() ** 2, RINGS + 1)[counts > 0] / counts[counts > 0]
    middles = (np.flatnonzero(counts) + 0.5) / RINGS
    floor = FLOOR * median(power[middles > STAR_FREQUENCY])
    passed: Doubles = np.clip(1 - floor / np.maximum(power, 1e-30), 0, 1) * (middles < STAR_FREQUENCY)
    # The broadest modes always pass whole, so that no sky is left over.
    passed[0] = 1
    return np.interp(frequency, middles, np.minimum.accumulate(passed)).astype(np.float32)


def bin_means(image: Floats | Bools, side: int) -> Singles:
    """The mean of each square, where pixels beyond the image count as 0."""
    rows = np.zeros((-(-image.shape[0] // side), image.shape[1]), np.float32)
    for j in range(side):
        rows[: len(image[j::side])] += image[j::side]
    means = np.zeros((len(rows), -(-image.shape[1] // side)), np.float32)
    for i in range(side):
        means[:, : rows[:, i::side].shape[1]] += rows[:, i::side]
    means /= side * side
    return means


def fine_noise(residual: Singles, on_sky: Bools, typical: float) -> Singles:
    """The noise in cells of NOISE_CELL pixels, from mixed differences, which cancel a slope."""
    sizes, usable = np.zeros_like(residual), np.zeros_like(on_sky)
    across = residual[:, 2:] - residual[:, :-2]
    sizes[1:-1, 1:-1] = abs(across[2:] - across[:-2])
    usable[1:-1, 1:-1] = on_sky[2:, 2:] & on_sky[2:, :-2] & on_sky[:-2, 2:] & on_sky[:-2, :-2]
    noise = np.full([-(-side // NOISE_CELL) for side in residual.shape], 2 * typical, np.float32)
    for _ in range(2):
        kept = usable & (sizes < spread_cells(2 * NOISE_CLIP * noise, residual.shape))
        total, share = bin_means(sizes * kept, NOISE_CELL), bin_means(kept, NOISE_CELL)
        overall = total.sum() / share.sum() if total.any() else CLIPPED_MEAN * typical
        total, share = (ndimage.gaussian_filter(each, NOISE_SMOOTHING, truncate=3) for each in (total, share))
        # Where few pixels are on the sky, the whole CCD has a say.
        noise = (total + 0.01 * overall) / (share + 0.01) / np.float32(CLIPPED_MEAN)
    return noise.astype(np.float32)


def spread_cells(cells: Singles, shape: tuple[int, ...]) -> Singles:
    """Give each pixel the value of its cell of the noise."""
    return cells.repeat(NOISE_CELL, axis=1)[:, : shape[1]].repeat(NOISE_CELL, axis=0)[: shape[0]]
