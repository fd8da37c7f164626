"""A second look at a CCD that is crowded or lies on a nebula: each star alone, on a sky that fits it.

It costs a hundred times the first, so `hardness` says when it is needed.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fpfpipe.stages.extract.choice import Chooser
from fpfpipe.stages.extract.cutouts import COLD, Cutouts
from fpfpipe.stages.extract.detect import MAX_SOURCES
from fpfpipe.stages.extract.fine_sky import NOISE_CELL
from fpfpipe.stages.extract.frame import (
    BAD,
    NEIGHBOUR,
    OUTSIDE,
    SATURATED,
    Frame,
    cut_squares,
    nearest_pixel,
)
from fpfpipe.stages.extract.hardness import Hardness, could_be_galaxies
from fpfpipe.stages.extract.layout import Layout, find_layout
from fpfpipe.stages.extract.look import Look, Request, first_look, judge
from fpfpipe.stages.extract.measure import MAX_DRIFT, Candidates, measure
from fpfpipe.stages.extract.notes import ROUGH_SKY, note_crowd, note_too_large
from fpfpipe.stages.extract.profile import PointSources
from fpfpipe.stages.extract.resolve import resolve
from fpfpipe.stages.extract.settings import LOWEST_SNR
from fpfpipe.stages.numerics.arrays import Bools, Doubles, read_only
from fpfpipe.stages.numerics.robust import median

MOST_PIXELS = 40_000_000  # it holds about 15 arrays of the CCD's size: 2.4 GB
MOST_OVERLAP = 0.25  # of a star's own light, that subtracted neighbours may have under it
WHITE = 1.1  # the most that confusion may add to a noise from which the gain is measured
APART_FWHM, APART_PIXELS = 6.0, 16  # stars this far apart are measured together
# A neighbour is masked where its subtraction may be wrong by this many σ, and this share of the star's light.
UNCERTAIN_SIGMA, UNCERTAIN_SHARE = 1.5, 0.02


def second_look(
    frame: Frame, request: Request, first: Look, hardness: Hardness
) -> tuple[Look, Cutouts] | None:
    """With a fine sky subtracted, and in a crowd the neighbours too. None if the first look stands."""
    if frame.pixels.size > MOST_PIXELS:
        first.notes.append(note_too_large(MOST_PIXELS))
        return None
    layout, saturation = find_layout(request.ccd), first.choice.saturation
    assert layout is not None  # or there would be no frame
    second = Parted(frame, layout, hardness, saturation)
    if not (second.parts.crowded or hardness.nebulous):
        return None
    if not second.parts.crowded:
        # Its saturated pixels are in its mask.
        ccd = dataclasses.replace(request.ccd, saturation=math.nan)
        # Its noise counts what is left of the nebula, and a plate's grain, which `min_snr` does not.
        min_snr = max(request.settings.min_snr / second.confusion, LOWEST_SNR)
        settings = dataclasses.replace(request.settings, min_snr=min_snr)
        look = first_look(second.frame, dataclasses.replace(request, ccd=ccd, settings=settings))
        look.sky.planes[:] = 0  # a ring knows less of the sky under its star than the fine model does
        choice, cutouts = look.choice, look.cut(second.frame)
        white = second.confusion < WHITE
        look = dataclasses.replace(
            look, choice=dataclasses.replace(choice, saturation=saturation), white=white
        )
        look.notes.append(ROUGH_SKY)
        return (look, cutouts) if choice.psf_star.any() or not first.choice.psf_star.any() else None

    if request.positions is None or request.detects:
        rows = second.detected(request.settings.min_snr)
        number, x, y = np.arange(len(rows)), *np.zeros((2, len(rows)))
    else:
        number = first.number
        x, y = np.asarray(request.positions, float).reshape(-1, 2)[number].T
        rows = second.nearest(x, y)
    found = second.measure(rows, x, y)
    chooser = Chooser(second.sky(found), saturation, frame.bounds, request.settings, second.crowded(rows))
    look = judge(second.frame, request, chooser, found, number, [note_crowd(len(second.parts.sources))])
    choice = look.choice
    if not choice.psf_star.any() or (request.detects and could_be_galaxies(first.choice, choice)):
        return None
    look = dataclasses.replace(look, white=second.confusion < WHITE)
    return look, second.cut(rows[choice.stamped], choice.found[choice.stamped], look.size)


class Parted:
    """A CCD's sources, each of which can be measured and cut out with all the others subtracted."""

    def __init__(self, frame: Frame, layout: Layout, hardness: Hardness, saturation: float) -> None:
        ny, nx = frame.pixels.shape
        x0, x1, y0, y1 = frame.bounds
        pixels, self.flags = np.zeros((ny, nx), np.float32), np.full((ny, nx), OUTSIDE, np.uint8)
        pixels[y0:y1, x0:x1] = frame.pixels[y0:y1, x0:x1]
        missing = ~(abs(pixels) < frame.ceiling) | (pixels == frame.blank)
        self.flags[y0:y1, x0:x1] = frame.mask[y0:y1, x0:x1] if frame.mask.size else 0
        self.flags[y0:y1, x0:x1][missing[y0:y1, x0:x1]] |= BAD
        pixels[missing] = 0
        self.flags[pixels >= saturation] |= SATURATED
        self.unit = np.float32(frame.typical_sky()[1])  # of the parts, so that no square overflows
        pixels /= self.unit
        self.parts = parts = resolve(pixels, self.flags == 0, layout, hardness)
        confusion = parts.confusion()
        self.confusion = float(median(confusion.ravel()))
        # Masked pixels keep what was observed, as in any stamp.
        self.image = pixels - parts.sky
        if parts.crowded:
            self.image -= parts.light
        self.image *= self.unit
        self.image[missing] = np.nan
        self.frame = frame.with_pixels(self.image)._replace(
            mask=read_only(self.flags),
            blank=np.float32(np.nan),
            sky_rows=np.zeros_like(frame.sky_rows),
            noise=self.unit * parts.noise * confusion,
            noise_row=np.arange(ny) // NOISE_CELL,
            noise_column=np.arange(nx) // NOISE_CELL,
        )

    def detected(self, min_snr: float) -> NDArray[np.int64]:
        """The rows of the sources that count as candidates, in the order in which they lie on the CCD."""
        rows = np.flatnonzero(self.parts.snr > min_snr / 2)[:MAX_SOURCES]
        return rows[np.argsort(self.parts.sources.y[rows], kind="stable")]

    def nearest(self, x: Doubles, y: Doubles) -> NDArray[np.int64]:
        """The row of the source that a user means by each position, or −1."""
        sources = self.parts.sources
        if not len(sources):
            return np.full(len(x), -1)
        tree = KDTree(np.column_stack([sources.x, sources.y]))
        distance, rows = tree.query(np.column_stack([x, y]), 4, distance_upper_bound=MAX_DRIFT)
        # A bright star is more likely meant than a faint one that is a little nearer.
        likely = np.append(sources.flux, 0)[rows] / (1 + np.minimum(distance, MAX_DRIFT) ** 2) ** 2
        return np.where(np.isfinite(distance[:, 0]), rows[np.arange(len(x)), likely.argmax(axis=1)], -1)

    def measure(self, rows: NDArray[np.int64], x: Doubles, y: Doubles) -> Candidates:
        """Each source alone. Where a row is −1, the window stays at that x and y."""
        sources, profile = self._sources(rows, x, y), self.parts.profile
        columns = np.empty((len(dataclasses.fields(Candidates)), len(rows)))
        for group in _groups(sources, max(APART_FWHM * self.parts.fwhm, APART_PIXELS)):
            some = sources[group]
            some = dataclasses.replace(some, reach=np.minimum(some.reach, APART_FWHM * self.parts.fwhm))
            profile.draw(some, self.image)
            found = measure(self.frame, some.x, some.y, max(self.parts.fwhm, 2.2), adapt=rows[group] >= 0)
            profile.draw(dataclasses.replace(some, flux=-some.flux), self.image)
            columns[:, group] = dataclasses.astuple(found)
        return Candidates(*columns)

    def crowded(self, rows: NDArray[np.int64]) -> Bools:
        return np.append(self.parts.overlap, 0)[rows] > MOST_OVERLAP

    def sky(self, found: Candidates) -> Doubles:
        return self.parts.at(self.parts.sky, found.x, found.y).astype(float) * self.unit

    def cut(self, rows: NDArray[np.int64], stars: Candidates, size: int) -> Cutouts:
        """The stamps of these sources, as they were measured."""
        parts, corner = self.parts, (nearest_pixel(stars.x) - size // 2, nearest_pixel(stars.y) - size // 2)
        image, mask = cut_squares(self.frame, *corner, size)
        own = parts.profile.draw_each(self._sources(rows, stars.x, stars.y), *corner, size)
        np.add(image, own, out=image, where=(image != 0) | (mask == 0))  # 0 is no data
        sigma = stars.sigma.astype(np.float32)[:, None, None]
        misfit = np.append(parts.misfit, 0)[rows].astype(np.float32)[:, None, None]
        uncertain = (
            self.unit * parts.squares(parts.uncertain, corner, size)
            - (misfit + np.float32(UNCERTAIN_SHARE)) * own
        )
        mask[uncertain > UNCERTAIN_SIGMA * sigma] |= NEIGHBOUR
        mask[(image < -COLD * sigma) & (mask == 0)] |= BAD
        return Cutouts(stars, image, mask, *corner)

    def _sources(self, rows: NDArray[np.int64], x: Doubles, y: Doubles) -> PointSources:
        """Those of these rows, and for −1 one without light."""
        sources = PointSources(x.copy(), y.copy(), np.zeros(len(x)), np.zeros((len(x), 3)), np.ones(len(x)))
        for field in dataclasses.fields(sources):
            getattr(sources, field.name)[rows >= 0] = getattr(self.parts.sources, field.name)[rows[rows >= 0]]
        return dataclasses.replace(sources, flux=sources.flux * self.unit)


def _groups(sources: PointSources, apart: float) -> list[NDArray[np.int64]]:
    """Sets of rows in which no two sources are nearer than `apart`: one from every other cell of a grid."""
    column, row = (np.floor(each / apart).astype(np.int64) for each in (sources.x, sources.y))
    order = np.lexsort((column, row))
    cell = (row * (np.ptp(column, keepdims=True).sum() + 1 if len(order) else 1) + column)[order]
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.searchsorted(cell, cell)
    group = 4 * rank + 2 * (row % 2) + column % 2
    return [np.flatnonzero(group == each) for each in np.unique(group)]
