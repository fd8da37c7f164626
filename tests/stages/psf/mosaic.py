"""The stars of a small visit, drawn by GalSim, on CCDs that are upright, upside down, turned and mirrored."""

import dataclasses
import functools
from dataclasses import dataclass

import galsim
import numpy as np

from fpfpipe.stages import flow
from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.stages.data.stamps import CcdStars, Sources, Stamps
from fpfpipe.stages.psf.settings import PsfSettings
from tests.stages.psf.truth import GAIN, SIGMA, galsim_shapes

SIDE, PITCH, PIXEL, SIZE = 1000, 1060, 0.25, 24  # px, px, arcsec, px
TURNS = [(1, 0, 0, 1), (-1, 0, 0, -1), (0, -1, 1, 0), (-1, 0, 0, 1), (0, 1, 1, 0), (1, 0, 0, 1)]
POINTING = galsim.CelestialCoord(0.01 * galsim.degrees, -50 * galsim.degrees)
POSITIONS = np.random.default_rng(3).uniform(0, SIDE - 1, (10, 2))  # on each CCD, where models are judged
FULL_PEAK = 100_000.0  # e⁻
WIND = np.radians(30)  # from the west towards the north


@dataclass(frozen=True)
class Wcs:
    tangent: galsim.BaseWCS

    def to_sky(self, x, y):
        return self.tangent.toWorld(np.array(x, float), np.array(y, float), units="deg")


@dataclass(frozen=True)
class Mosaic:
    """Three CCDs by two. Colour acts on the sky, and the peak along each CCD's own axes."""

    turbulence: float = 0.01  # rms of log size, g1 and g2, in a pattern three times longer along the wind
    color_slope: float = -0.01  # of log size
    refraction: float = 0.0  # for each magnitude, g2 grows by this and a star moves west by 10″ times this
    growth: float = 0.0  # of log size at FULL_PEAK; g1 grows by a third of it
    peaks: tuple[float, float] = (2000.0, FULL_PEAK)
    stars: int = 45

    def affine(self, ccd):
        centre = (np.array([ccd % 3 - 1, ccd // 3 - 0.5]) * PITCH * PIXEL).tolist()
        origins = galsim.PositionD((SIDE - 1) / 2, (SIDE - 1) / 2), galsim.PositionD(*centre)
        return galsim.AffineTransform(*PIXEL * np.array(TURNS[ccd], float), *origins)

    def wcs(self, ccd):
        affine = self.affine(ccd)
        return Wcs(
            galsim.TanWCS(affine.local().withOrigin(galsim.PositionD(*affine.toImage(0, 0))), POINTING)
        )

    def draw(self, ccd, x, y, color=1.5, peak=0.0):
        affine, rng = self.affine(ccd), np.random.default_rng(0)
        place = complex(*affine.toWorld(x, y)) * np.exp(-1j * WIND)
        along, across, phase = rng.normal(size=(3, 3, 40))
        waves = np.cos(along * place.real / 300 + across * place.imag / 100 + 10 * phase)
        size, g1, g2 = self.turbulence * waves.sum(axis=1) / np.sqrt(20)
        seeing = galsim.Gaussian(fwhm=0.85 * np.exp(size + self.color_slope * (color - 1.5)))
        profile = affine.local().toImage(seeing.shear(g1=g1 + 0.03, g2=g2 + self.refraction * (color - 1.5)))
        grown = self.growth * peak / FULL_PEAK
        image = galsim.ImageD(SIZE, SIZE, xmin=round(x) - SIZE // 2, ymin=round(y) - SIZE // 2, scale=1)
        return profile.dilate(np.exp(grown)).shear(g1=grown / 3).drawImage(image, center=(x, y)).array

    def errors(self, fits, color=1.5, ccds=range(6)):
        """dT/T, de1 and de2 of a faint source at the POSITIONS: (3, n)."""
        drawn = np.concatenate([fits[ccd].model.draw(*POSITIONS.T, SIZE, color=color) for ccd in ccds])
        (t, *e), (true_t, *true_e) = galsim_shapes(drawn), np.hstack([_truth(self, c, color) for c in ccds])
        return np.array([t / true_t - 1, *np.subtract(e, true_e)])


@dataclass(frozen=True)
class Seen:
    """One CCD, as the PSF stage takes it."""

    stars: CcdStars
    centroids: Centroids
    colors: np.ndarray | None
    color_sky: np.ndarray | None  # where a table would list the stars: as if of colour 1.5

    def first(self, n):
        """With only so many PSF stars."""
        stamps = self.stars.stamps
        rejection = (np.arange(len(stamps.stars)) >= n).astype(np.uint8)
        stamps = dataclasses.replace(stamps, stars=dataclasses.replace(stamps.stars, rejection=rejection))
        return dataclasses.replace(self, stars=dataclasses.replace(self.stars, stamps=stamps))

    def with_wcs(self, wcs):
        return dataclasses.replace(self, stars=dataclasses.replace(self.stars, wcs=wcs), color_sky=None)

    def with_colors(self, colors):
        return dataclasses.replace(self, colors=colors, color_sky=None)


@functools.cache
def observe(mosaic, ccds=6):
    return tuple(_observe(mosaic, ccd) for ccd in range(ccds))


def fit(ccds, **options):
    settings = PsfSettings(**options)
    matched = [
        flow.match_stars(ccd.stars, ccd.centroids, ccd.colors, settings=settings, color_sky=ccd.color_sky)
        for ccd in ccds
    ]
    return flow.fit_models(matched, settings)


@functools.cache
def fitted(mosaic):
    return fit(observe(mosaic))


@functools.cache
def _truth(mosaic, ccd, color):
    return np.array(galsim_shapes([mosaic.draw(ccd, x, y, color) for x, y in POSITIONS]))


def _observe(mosaic, ccd):
    rng, n, wcs = np.random.default_rng(ccd), mosaic.stars, mosaic.wcs(ccd)
    x, y = rng.uniform(SIZE / 2, SIDE - SIZE / 2, (2, n))
    color, peak = rng.normal(rng.choice([0.8, 2.5], n), 0.1), np.exp(rng.uniform(*np.log(mosaic.peaks), n))
    clean = np.array([mosaic.draw(ccd, *star) for star in zip(x, y, color, peak, strict=True)])
    flux = peak / GAIN / clean.max(axis=(1, 2))
    clean *= flux[:, None, None]
    image = rng.normal(clean, np.sqrt(SIGMA**2 + clean.clip(0) / GAIN)).astype(np.float32)
    snr = np.linalg.norm(clean, axis=(1, 2)) / SIGMA
    columns = np.float32([flux, snr, np.full(n, 3.5), np.full(n, SIGMA)])
    sources = Sources(np.arange(n), x, y, *columns, np.zeros(n, np.uint8), np.arange(n) % 9 == 8)
    x0, y0 = np.int32(np.rint([x, y])) - SIZE // 2
    stamps = Stamps(sources, image, np.zeros(image.shape, np.uint8), x0, y0, Box(0, SIDE, 0, SIDE), GAIN)
    stars = CcdStars(ccd + 1, stamps, SkyFrames.about(x, y, wcs), np.full(n, "", object), wcs)
    u, v = mosaic.affine(ccd).toWorld(x, y)
    listed = wcs.to_sky(*mosaic.affine(ccd).toImage(u - 10 * mosaic.refraction * (color - 1.5), v))
    centroids = Centroids(x, y, 1 / snr, 1 / snr, np.zeros(n, np.int32))
    return Seen(stars, centroids, color, np.transpose(listed))
