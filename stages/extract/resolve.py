"""Take a crowded or nebulous CCD apart into stars, a fine sky and a residual, as DAOPHOT does (Stetson 1987).

Each round finds the sources that are still in the residual, fits them all, and improves the sky and the
profile. A star is then seen alone by adding its own model back to the residual, so no error of the profile
changes its own pixels.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.extract.fine_sky import NOISE_CELL, FineSky, bin_means, fine_noise, spread_cells
from fpfpipe.stages.extract.frame import nearest_pixel
from fpfpipe.stages.extract.hardness import Hardness
from fpfpipe.stages.extract.layout import Layout
from fpfpipe.stages.extract.learn_profile import learn_profile, reach
from fpfpipe.stages.extract.profile import PointSources, Profile
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms, scaled_positions
from fpfpipe.stages.numerics.robust import median, scatter

ROUNDS, SWEEPS = 5, 2
FOUND_SNR, KEPT_SNR = 4.5, 3.0
FALSE_SHARE = 0.1  # of the sources, that may be noise
BROADEST = 0.7  # of its height, a FWHM from a peak; a star has 0.25
MOST_SOURCES = 1_000_000
FAINTEST_LIGHT = 0.03  # of the noise: a source is drawn out to where it falls to this
# Nearer than this many FWHM, and this many pixels, two sources are one.
NEAREST_FWHM, NEAREST_PIXELS = 0.5, 1.0
# A field is crowded when each source has on average this many others within one FWHM. Only then is light on a
# source's flank more likely another star than the source's own, as a galaxy's is.
CROWDED = 0.15
FLANK_SHARE = 0.05  # of the light of those found, that a new source must add there in a crowd
ERROR_PER_CHANGE = 10.0  # the profile's error on a flank, over the share by which a round has changed it
LEARNERS, LEARNER_SNR, LEARNER_OVERLAP, LEARNER_MISFIT = 200, 15.0, 0.15, 0.2
RIVAL_SHARE = 0.1  # of the learners' median flux: a fainter source is not subtracted from them
SKY_ORDER = {False: 1, True: 4}  # under a learner, by whether the field is nebulous
REVIEWED_SNR, BATCH = 10.0, 4096  # a fainter source has no misfit to speak of
LEAST_MISFIT = 0.02
LEAST_WEIGHT = 0.2  # for the sky, of a pixel under uncertain light; or a sky that is too high would stay so
# The confusion is measured under a Gaussian of this σ in FWHM, which gives its variance to this share.
CONFUSION_FWHM, CONFUSION_ERROR, DEEPEST_PIT = 3.0, 0.25, 5.0
DAMPING = 0.8  # of a step in size and shear, which the wings and the table also take up


class Resolved:
    """The parts of an image. Its arrays have the image's shape; the residual is 0 where not `good`."""

    def __init__(self, pixels: Singles, good: Bools, layout: Layout, hardness: Hardness) -> None:
        fwhm, self.crowded, self.nebulous = hardness
        self.pixels, self.good, self.bounds = pixels, good, layout.bounds
        self.profile = Profile(fwhm)
        self.shapes = np.zeros((count_terms(2), 3))  # polynomials of the stars' log size and shear
        self.sources = self._placed(np.empty(0), np.empty(0), np.empty(0), 1.0)
        self.fine_sky = FineSky(pixels, good, layout, fwhm, self.nebulous)
        self.sky, self.light, self.residual, self.uncertain = np.zeros((4, *pixels.shape), np.float32)
        self.fine_sky.draw(self.sky)
        self._subtract()
        self.noise = fine_noise(self.residual, good, 1.0)
        self.overlap = self.misfit = np.empty(0)
        self.profile_error = 1.0  # as a share of a star's light, from how much the last round changed it

    def improve(self) -> None:
        """One round."""
        self._add_sources()
        self._refit()
        self._review()
        self._improve_sky()
        self._learn()
        self._refit()
        typical = self.typical_noise
        on_sky = self.good & (self.light < 5 * typical + 2 * median(self.light[::7, ::7].ravel()))
        self.noise = fine_noise(self.residual, on_sky, typical)

    def finish(self) -> None:
        self.sources = self.profile.refit(self.sources, self.residual, self.good, SWEEPS)
        self._redraw()
        self._review()

    def confusion(self) -> Singles:
        """For each cell of the noise, how much larger it is on the scale of a star than from pixel to pixel.

        That is the work of stars that were not found, and of what the sky could not follow.
        """
        seen = self._seen()[0]
        typical = max(float(scatter(seen[::3, ::3][self.good[::3, ::3]])), 1.0)
        # From the pits, since a peak may be a galaxy or a hit.
        variance = 2 * bin_means(np.clip(seen, -DEEPEST_PIT * typical, 0) ** 2, NOISE_CELL)
        variance = ndimage.gaussian_filter(
            variance, CONFUSION_FWHM * max(self.fwhm, 2) / NOISE_CELL, truncate=3
        )
        return np.sqrt(np.maximum(variance - CONFUSION_ERROR * typical**2, typical**2), dtype=np.float32)

    @property
    def typical_noise(self) -> float:
        x0, x1, y0, y1 = (edge // NOISE_CELL for edge in self.bounds)
        return float(median(self.noise[y0:y1:2, x0:x1:2].ravel()))

    @property
    def fwhm(self) -> float:
        return self.profile.fwhm * math.exp(self.shapes[0, 0])

    @property
    def snr(self) -> Doubles:
        noise = self.at(self.noise, self.sources.x, self.sources.y, NOISE_CELL)
        return self.sources.flux * self.profile.norm * np.exp(-self.sources.shape[:, 0]) / noise

    def at(self, image: NDArray, x: Doubles, y: Doubles, cell: int = 1) -> NDArray:
        x0, x1, y0, y1 = self.bounds
        return image[nearest_pixel(y).clip(y0, y1 - 1) // cell, nearest_pixel(x).clip(x0, x1 - 1) // cell]

    def _placed(self, x: Doubles, y: Doubles, flux: Doubles, noise: float) -> PointSources:
        """With the shape of their place, and a reach for their flux."""
        radius = self.profile.reach_above(FAINTEST_LIGHT * noise / np.maximum(flux, 1e-30))
        return PointSources(x, y, flux, self._terms(x, y) @ self.shapes, radius)

    def _terms(self, x: Doubles, y: Doubles) -> Doubles:
        return polynomial_terms(*scaled_positions(x, y, self.bounds), 2).T

    def _subtract(self) -> None:
        np.subtract(self.pixels, self.sky, out=self.residual)
        self.residual -= self.light
        self.residual *= self.good

    def _improve_sky(self) -> None:
        typical = self.typical_noise
        weight = self.good * np.maximum(1 / (1 + (self.uncertain / np.float32(typical)) ** 2), LEAST_WEIGHT)
        self.fine_sky.improve(self.residual, weight, typical)
        self.fine_sky.draw(self.sky)
        self._subtract()

    def _redraw(self) -> None:
        sources = self.sources
        self.sources = self._placed(sources.x, sources.y, sources.flux, self.typical_noise)
        self.light.fill(0)
        self.profile.draw(self.sources, self.light)
        self._subtract()

    def _seen(self) -> tuple[Singles, float]:
        """The residual under a Gaussian that matches a star, in units of its noise; and that Gaussian's σ."""
        sigma = max(0.8 * self.fwhm / FWHM_PER_SIGMA, 0.5)
        seen = ndimage.gaussian_filter(self.residual, sigma, truncate=2.5)
        seen /= spread_cells(self.noise / np.float32(math.sqrt(4 * math.pi) * sigma), seen.shape)
        return seen, sigma

    def _add_sources(self) -> None:
        """At the peaks of the residual under a filter that matches a star."""
        seen, sigma = self._seen()
        x, y, snr = self._peaks(seen)
        # Correlated noise, such as a plate's grain, makes as many pits as peaks.
        # In a crowd, though, the gaps between stars are pits.
        pits = np.empty(0) if self.crowded else np.sort(self._peaks(-seen)[2])[::-1]
        peaks = np.sort(np.r_[snr, self.snr])
        many = np.arange(len(pits)) > FALSE_SHARE * (len(peaks) - np.searchsorted(peaks, pits)) + 2
        threshold = pits[np.flatnonzero(~many)[-1]] if len(pits) and many[-1] else FOUND_SNR

        noise = self.at(self.noise, x, y, NOISE_CELL) / (math.sqrt(4 * math.pi) * sigma)
        step = max(round(self.fwhm / 3), 1)
        flank = np.max([self.at(self.light, x + i, y + j) for i, j in step * _CROSS], axis=0)
        share = min(FLANK_SHARE + self.profile_error, 1) if self.crowded else 1
        new = snr > threshold + share * flank / noise
        response = self.profile.table.max() / (1 + (sigma * FWHM_PER_SIGMA / self.fwhm) ** 2)
        old, flux = self.sources, snr * noise / response
        x, y, flux = np.r_[old.x, x[new]], np.r_[old.y, y[new]], np.r_[old.flux, flux[new]]
        self.sources = self._placed(x, y, flux, self.typical_noise)
        self._prune(merge=False)
        self._redraw()

    def _peaks(self, seen: Singles) -> tuple[Doubles, Doubles, Doubles]:
        """The x, y and height of those above FOUND_SNR that are as narrow as a star, and not the sky's."""
        middle = seen[1:-1, 1:-1]
        row, column = np.nonzero(
            (middle > FOUND_SNR) & (middle >= seen[1:-1, 2:]) & (middle > seen[1:-1, :-2])
        )
        row, column = row + 1, column + 1
        around = np.array([seen[row + j, column + i] for j in (-1, 0, 1) for i in (-1, 0, 1)], float)
        beside = [self.at(seen, column + i, row + j) for i, j in math.ceil(self.fwhm) * _CROSS[1:]]
        peak = (around.argmax(axis=0) == 4) & (np.mean(beside, axis=0) < BROADEST * around[4])
        x, y = column + _vertex(*around[3:6]), row + _vertex(*around[1::3])
        return x[peak], y[peak], around[4, peak]

    def _prune(self, merge: bool) -> None:
        """Keep the sources that are significant and apart, brightest first."""
        sources = self.sources[self.snr > KEPT_SNR]
        sources = sources[np.argsort(-sources.flux, kind="stable")[:MOST_SOURCES]]
        nearest = max(NEAREST_FWHM * self.fwhm, NEAREST_PIXELS)
        tree = KDTree(np.column_stack([sources.x, sources.y]), balanced_tree=False, compact_nodes=False)
        brighter, fainter = tree.query_pairs(nearest, output_type="ndarray").T
        if merge:
            np.add.at(sources.flux, brighter, sources.flux[fainter])
        self.sources = sources[np.bincount(fainter, minlength=len(sources)) == 0]
        area = np.count_nonzero(self.good[::4, ::4]) * 16
        self.crowded |= len(self.sources) * math.pi * max(self.fwhm, 2) ** 2 > CROWDED * int(area)

    def _refit(self) -> None:
        # A fine sky and a star's flux would take many rounds to part, so each star has a level of its own.
        self.sources = self.profile.refit(self.sources, self.residual, self.good, SWEEPS, self.nebulous)
        self._prune(merge=True)
        self._redraw()

    def _review(self) -> None:
        """How much of other sources lies under each, how badly it fits, and so which light is `uncertain`."""
        sources, size = self.sources, 2 * math.ceil(1.5 * self.fwhm) + 1
        self.overlap, self.misfit = np.ones(len(sources)), np.full(len(sources), LEAST_MISFIT)
        reviewed = np.flatnonzero(self.snr > REVIEWED_SNR)
        for start in range(0, len(reviewed), BATCH):
            some = sources[rows := reviewed[start : start + BATCH]]
            corner = corners(some, size)
            good = self.squares(self.good, corner, size)
            own = self.profile.draw_each(some, *corner, size) * good
            light, left = (
                self.squares(self.light, corner, size) * good,
                self.squares(self.residual, corner, size),
            )
            own_power, power = (np.maximum(np.sum(each**2, axis=(1, 2)), 1e-30) for each in (own, light))
            self.overlap[rows] = np.sum(light * own, axis=(1, 2)) / own_power - 1
            expected = 1.5 * good.sum(axis=(1, 2)) * self.at(self.noise, some.x, some.y, NOISE_CELL) ** 2
            excess = np.maximum(np.sum(left**2, axis=(1, 2)) - expected, 0)
            self.misfit[rows] = np.clip(np.sqrt(excess / power), LEAST_MISFIT, 1)
        self.uncertain.fill(0)
        self.profile.draw(self.uncertain_sources[reviewed], self.uncertain)

    @property
    def uncertain_sources(self) -> PointSources:
        return replace(self.sources, flux=self.sources.flux * self.misfit * (self.snr > REVIEWED_SNR))

    def _learn(self) -> None:
        sources, snr = self.sources, self.snr
        usable = (snr > LEARNER_SNR) & (self.overlap < LEARNER_OVERLAP)
        for i, j in _CROSS:
            usable &= self.at(self.good, sources.x + i, sources.y + j)
        # A hit or a galaxy fits worse than the stars do.
        if not usable.any():
            return
        usable &= self.misfit <= max(2 * float(np.percentile(self.misfit[usable], 75)), LEARNER_MISFIT)
        rows = np.flatnonzero(usable)[:LEARNERS]
        stars, size = sources[rows], 2 * reach(self.profile) + 1
        corner = corners(stars, size)
        others = self.squares(self.uncertain, corner, size)
        others -= self.profile.draw_each(self.uncertain_sources[rows], *corner, size)
        noise = self.at(self.noise, stars.x, stars.y, NOISE_CELL)[:, None, None]
        weights = self.squares(self.good, corner, size) / (noise**2 + others**2)
        # The sky and the fainter sources are put back, since they have taken in what the profile lacks. They
        # lie at random, and so only add noise.
        light = np.zeros_like(self.light)
        self.profile.draw(sources[sources.flux > RIVAL_SHARE * median(stars.flux)], light)
        self.profile.draw(stars[stars.flux <= RIVAL_SHARE * median(stars.flux)], light)
        residuals = self.squares(self.pixels, corner, size) - self.squares(light, corner, size)
        residuals -= self.at(self.sky, stars.x, stars.y)[:, None, None]
        terms, order = self._terms(stars.x, stars.y), SKY_ORDER[self.nebulous]
        if learnt := learn_profile(self.profile, stars, corner, residuals, weights, terms, order):
            before = self._typical_star()
            self.profile, self.shapes = learnt[0], self.shapes + DAMPING * learnt[1]
            change = np.linalg.norm(self._typical_star() - before) / np.linalg.norm(before)
            self.profile_error = ERROR_PER_CHANGE * float(change)
            self._redraw()

    def _typical_star(self) -> Singles:
        half, one, origin = reach(self.profile), np.ones(1), np.zeros(1, np.int64)
        star = PointSources(half * one, half * one, one, self.shapes[:1], 2 * half * one)
        image = self.profile.draw_each(star, origin, origin, 2 * half + 1)
        return image / np.float32(image.sum())

    def squares(self, image: NDArray, corner: tuple[NDArray, NDArray], size: int) -> NDArray:
        """(n, size, size), and 0 beyond the lit area."""
        return cut(image, self.bounds, corner, size)


_CROSS = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])


def corners(sources: PointSources, size: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    return nearest_pixel(sources.x) - size // 2, nearest_pixel(sources.y) - size // 2


def cut(image: NDArray, bounds: Box, corner: tuple[NDArray, NDArray], size: int) -> NDArray:
    columns, rows = (first[:, None] + np.arange(size) for first in corner)
    kept_columns, kept_rows = columns.clip(bounds.x0, bounds.x1 - 1), rows.clip(bounds.y0, bounds.y1 - 1)
    inside = (kept_rows == rows)[:, :, None] & (kept_columns == columns)[:, None, :]
    return image[kept_rows[:, :, None], kept_columns[:, None, :]] * inside


def _vertex(before: Doubles, middle: Doubles, after: Doubles) -> Doubles:
    """Where the parabola through three values peaks, from the middle one."""
    return (after - before) / np.maximum(2 * (2 * middle - before - after), 1e-30)


def resolve(pixels: Singles, good: Bools, layout: Layout, hardness: Hardness) -> Resolved:
    """`pixels` must be finite, and in units of about their noise."""
    resolved = Resolved(pixels, good, layout, hardness)
    for _ in range(ROUNDS):
        resolved.improve()
    resolved.finish()
    return resolved
