"""A DECam-like visit whose true PSF is known at every place and colour. GalSim draws all of it.

The sky is GalSim's world frame: u to the west and v to the north of the pointing, in arcseconds.
"""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import galsim
import numpy as np
import pandas as pd
from astropy.io import fits
from scipy.signal import fftconvolve
from scipy.special import gamma, kv

PIXEL = 0.263  # arcsec
GAP = 150  # px
POINTING = galsim.CelestialCoord(40 * galsim.degrees, -30 * galsim.degrees)
SKY, GAIN, SATURATION = 1000.0, 4.0, 160_000.0  # e⁻; e⁻ for each pixel unit; e⁻
WAVES = 3000  # plane waves in each of the atmosphere's patterns
STAMP = 64  # px, on which a star is added to its CCD
TELESCOPE = {"lam": 770.0, "diam": 4.0, "obscuration": 0.35}
# A pupil of few samples: the optics then reach 2.5″, and the seeing hides what lies beyond.
PUPIL = galsim.Aperture(**TELESCOPE, pupil_plane_scale=0.032, pupil_plane_size=8.1)

STAR_COLORS = (0.8, 2.5)  # g − i of the two populations
PIVOT_COLOR = 1.5  # at which the seeing has its nominal size
FULL_PEAK = 100_000.0  # e⁻, at which brighter-fatter is given


class Catalogue(NamedTuple):
    """The stars of one CCD."""

    x: np.ndarray
    y: np.ndarray
    color: np.ndarray
    peak: np.ndarray  # e⁻, before brighter-fatter


@dataclass(frozen=True)
class Visit:
    """Kolmogorov seeing that follows a von Kármán field, through fixed optics, onto a mosaic of CCDs.

    CCDs count along the rows, and those of the second row are mounted upside down.
    """

    seed: int = 0
    sign: int = 1  # −1 gives its twin, in which the atmosphere's pattern and the noise are reversed
    rows: int = 3
    columns: int = 4
    side: int = 2048  # px
    stars: int = 60  # on each CCD
    peaks: tuple[float, float] = (1000.0, FULL_PEAK)  # e⁻, uniform in the logarithm
    seeing: tuple[float, float] = (0.8, 1.0)  # arcsec; the seed picks a FWHM between them
    turbulence: tuple[float, float] = (0.012, 0.007)  # rms of log FWHM, and of g1 and g2
    outer_scale: float = 230.0  # arcsec: the pattern's correlation length, averaged over directions
    wind_stretch: float = 2.0  # of that length, along the wind over across it
    focus_step: float = 0.06  # waves rms, between CCDs
    color_slope: float = -0.006  # of log FWHM, for each magnitude
    brighter_fatter: float = 0.03  # growth of T at FULL_PEAK

    @property
    def n_ccds(self) -> int:
        return self.rows * self.columns

    @property
    def fwhm(self) -> float:
        """Of the seeing, in arcsec."""
        return self._random("seeing").uniform(*self.seeing)

    @property
    def wind(self) -> float:
        """In radians from u towards v."""
        return self._random("wind").uniform(0, np.pi)

    def wcs(self, ccd: int) -> galsim.GSFitsWCS:
        """From 0-based pixels to the sky."""
        # TanWCS would mirror the u of a world origin, so the pointing's pixel is given in its place.
        affine = self.affine(ccd)
        return galsim.TanWCS(affine.local().withOrigin(galsim.PositionD(*affine.toImage(0, 0))), POINTING)

    def psf(self, ccd: int, x: float, y: float, color: float) -> galsim.GSObject:
        """The PSF of a faint source in the CCD's pixels, centred on its first moment, without the pixel."""
        affine = self.affine(ccd)
        u, v = affine.toWorld(x, y)
        size, g1, g2 = self.atmosphere(np.array([u]), np.array([v]))[:, 0]
        fwhm = self.fwhm * np.exp(size + self.color_slope * (color - PIVOT_COLOR))
        seeing = galsim.Kolmogorov(fwhm=1.0).dilate(fwhm).shear(g1=g1, g2=g2)
        optics = galsim.OpticalPSF(
            **self.aberrations(ccd, u, v), **TELESCOPE, aper=PUPIL, ii_pad_factor=2.0, suppress_warning=True
        )
        centred = optics.shift(-optics.centroid.x, -optics.centroid.y)
        return affine.local().toImage(galsim.Convolve(seeing, centred))

    def draw(self, ccd: int, x: float, y: float, color: float, size: int = 32) -> np.ndarray:
        """The same, laid out as `PsfModel.draw` lays out a stamp."""
        image = galsim.ImageD(size, size, xmin=round(x) - size // 2, ymin=round(y) - size // 2, scale=1.0)
        stamp = self.psf(ccd, x, y, color).drawImage(image, center=(x, y)).array
        return stamp / stamp.sum()

    def atmosphere(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The change of log FWHM, g1 and g2: (3, n)."""
        ku, kv, phase = self._waves
        patterns = np.sqrt(2 / WAVES) * np.cos(ku * u + kv * v + phase).sum(axis=1)
        return self.sign * np.array(self.turbulence)[[0, 1, 1], None] * patterns

    def correlation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of the atmosphere's patterns, between (2, n) and (2, m) places: von Kármán's."""
        apart = np.subtract.outer([1, 1j] @ first, [1, 1j] @ second) * np.exp(-1j * self.wind)
        stretch = np.sqrt(self.wind_stretch)
        distance = np.hypot(apart.real / stretch, apart.imag * stretch) / self.outer_scale + 1e-12
        return 2 ** (1 / 6) / gamma(5 / 6) * distance ** (5 / 6) * kv(5 / 6, distance)

    def to_plane(self, ccd: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """u and v: (2, n)."""
        return np.array(self.affine(ccd).toWorld(np.array(x, float), np.array(y, float)))

    def aberrations(self, ccd: int, u: float, v: float) -> dict[str, float]:
        """In waves rms. They grow away from the axis, and each CCD has its own height."""
        a, b = u / 1000, v / 1000
        step = self.focus_step * self._random("focus").normal(size=self.n_ccds)[ccd]
        return {
            "defocus": 0.1 + 0.08 * (a * a + b * b) + step,
            "astig1": 0.05 + 0.1 * a * b,
            "astig2": -0.04 + 0.05 * (a * a - b * b),
            "coma1": 0.06 * b,
            "coma2": 0.03 + 0.06 * a,
        }

    def catalogue(self, ccd: int) -> Catalogue:
        rng = self._random("stars", ccd)
        x, y = rng.uniform(STAMP / 2, self.side - 1 - STAMP / 2, (2, self.stars))
        color = rng.normal(rng.choice(STAR_COLORS, self.stars), 0.15)
        return Catalogue(x, y, color, np.exp(rng.uniform(*np.log(self.peaks), self.stars)))

    def pixels(self, ccd: int) -> np.ndarray:
        """The CCD as it is read out, in pixel units."""
        light = np.full((self.side, self.side), SKY)
        for x, y, color, peak in zip(*self.catalogue(ccd), strict=True):
            star = self.draw(ccd, x, y, color, STAMP)
            star *= peak / star.max()
            x0, y0 = round(x) - STAMP // 2, round(y) - STAMP // 2
            light[y0 : y0 + STAMP, x0 : x0 + STAMP] += star + self._repulsion * _repelled(star)
        noise = self.sign * self._random("noise", ccd).normal(0, np.sqrt(light))
        return ((light + noise) / GAIN).astype(np.float32)

    def write(self, folder: Path) -> tuple[Path, Path]:
        """The exposure, with CCD i in HDU i + 1, and a table of ra, dec and g_i. Both are made only once."""
        exposure, colors = folder / "visit.fits", folder / "colors.csv"
        if not colors.exists():
            folder.mkdir(parents=True, exist_ok=True)
            hdus = [fits.ImageHDU(self.pixels(ccd), self._header(ccd)) for ccd in range(self.n_ccds)]
            fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(exposure, overwrite=True)
            pd.concat(map(self._color_table, range(self.n_ccds))).to_csv(colors, index=False)
        return exposure, colors

    def _color_table(self, ccd: int) -> pd.DataFrame:
        stars = self.catalogue(ccd)
        ra, dec = self.wcs(ccd).toWorld(stars.x, stars.y, units="deg")
        return pd.DataFrame({"ra": ra, "dec": dec, "g_i": stars.color})

    def _header(self, ccd: int) -> fits.Header:
        header = fits.Header({"GAIN": GAIN, "SATURATE": SATURATION / GAIN, "RADESYS": "ICRS"})
        self.wcs(ccd).writeToFitsHeader(header, galsim.BoundsI(0, self.side - 1, 0, self.side - 1))
        return header

    def affine(self, ccd: int) -> galsim.AffineTransform:
        row, column = divmod(ccd, self.columns)
        steps = np.array([column - (self.columns - 1) / 2, row - (self.rows - 1) / 2])
        centre, middle = galsim.PositionD(*steps * (self.side + GAP) * PIXEL), (self.side - 1) / 2
        scale = -PIXEL if row == 1 else PIXEL
        return galsim.AffineTransform(scale, 0, 0, scale, galsim.PositionD(middle, middle), centre)

    @functools.cached_property
    def _waves(self) -> np.ndarray:
        """ku, kv and phase, (3, 3, WAVES, 1), drawn from the power spectrum (1 + k² L²)^(−11/6)."""
        rng = self._random("atmosphere")
        k = np.sqrt(rng.uniform(size=(3, WAVES, 1)) ** (-6 / 5) - 1) / self.outer_scale
        direction, phase = rng.uniform(0, 2 * np.pi, (2, 3, WAVES, 1))
        stretch = np.sqrt(self.wind_stretch)
        wave = k * (np.cos(direction) / stretch + 1j * np.sin(direction) * stretch) * np.exp(1j * self.wind)
        return np.array([wave.real, wave.imag, phase])

    @functools.cached_property
    def _repulsion(self) -> float:
        """The strength that makes T grow by `brighter_fatter` in a star on the first CCD."""
        star = self.draw(0, self.side // 2, self.side // 2, PIVOT_COLOR, STAMP)
        star *= FULL_PEAK / star.max()
        trial = 1e-7
        faint, bright = (
            galsim.Image(each).FindAdaptiveMom() for each in (star, star + trial * _repelled(star))
        )
        return trial * self.brighter_fatter / ((bright.moments_sigma / faint.moments_sigma) ** 2 - 1)

    def _random(self, purpose: str, ccd: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, ccd, *purpose.encode()])


@dataclass(frozen=True)
class Corrected(Visit):
    """As a survey's own pipeline leaves it."""

    brighter_fatter: float = 0.0


@dataclass(frozen=True)
class Dense(Visit):
    """With as many stars on each CCD as make 50,000 on Rubin's 189."""

    rows: int = 1
    columns: int = 2
    stars: int = 275


@dataclass(frozen=True)
class StrongOptics(Visit):
    """One CCD in steady, sharp seeing, over which coma, astigmatism and defocus vary linearly."""

    rows: int = 1
    columns: int = 1
    stars: int = 520
    peaks: tuple[float, float] = (300.0, 30_000.0)
    seeing: tuple[float, float] = (0.52, 0.52)
    turbulence: tuple[float, float] = (0.0, 0.0)
    color_slope: float = 0.0
    brighter_fatter: float = 0.0

    def aberrations(self, ccd: int, u: float, v: float) -> dict[str, float]:
        a, b = np.array([u, v]) / (PIXEL * self.side / 2)
        return {
            "defocus": 0.35 + 0.4 * a + 0.17 * b,
            "astig1": 0.44 * b,
            "astig2": 0.1 + 0.32 * a,
            "coma1": 0.38 * b,
            "coma2": 0.38 * a,
        }


def _repelled(star: np.ndarray) -> np.ndarray:
    """The change of a star whose collected charge pushes later charge aside: ∇·(I ∇(K ∗ I)), K = 1 / r.

    It keeps the flux, and unlike a dilation it flattens the core more than it widens the wings.
    """
    lag = np.arange(-8, 9)
    potential = fftconvolve(star, 1 / np.sqrt(lag**2 + lag[:, None] ** 2 + 1), mode="same")
    change = np.zeros_like(star)
    for light, height, total in ((star, potential, change), (star.T, potential.T, change.T)):
        crossing = (light[1:] + light[:-1]) / 2 * np.diff(height, axis=0)
        total[:-1] += crossing
        total[1:] -= crossing
    return change
