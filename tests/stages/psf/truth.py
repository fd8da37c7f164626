"""Stars of a known PSF, drawn by GalSim, in the form that the PSF stage takes."""

import dataclasses
import functools
from dataclasses import dataclass

import galsim
import numpy as np

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.stamps import Sources, Stamps
from fpfpipe.stages.psf.fit import fit_psf
from fpfpipe.stages.psf.settings import PsfSettings

CCD = Box(0, 1000, 0, 1500)
SIGMA, GAIN = 20.0, 2.0
POSITIONS = np.random.default_rng(7).uniform((20, 20), (980, 1480), (20, 2))  # where models are judged


@dataclass(frozen=True)
class Truth:
    """A Moffat whose size and shear vary over the CCD, with a tail that moves its core off its centroid."""

    fwhm: float = 3.5
    varies: float = 1.0
    tail: float = 0.0  # share of the flux
    ripple: float = 0.0  # of a pattern too fine for a polynomial

    def draw(self, x, y, size=32):
        u, v = x / 500 - 1, y / 750 - 1
        waves = self.ripple * np.sin([7 * u + 5 * v, 3 * u - 9 * v, 6 * u + 6 * v + 1])
        grow, g1, g2 = self.varies * np.array([0.05 * u + 0.04 * v * v, 0.04 * v, 0.03 * u * v]) + waves
        core = galsim.Moffat(beta=3, fwhm=self.fwhm * np.exp(grow)).shear(g1=g1, g2=g2 + 0.02)
        if self.tail:
            away = self.fwhm * np.array([0.6, 0.5 * self.varies * v])
            core = (core * (1 - self.tail) + core.shift(*away) * self.tail).shift(*(-self.tail * away))
        image = galsim.ImageD(size, size, xmin=round(x) - size // 2, ymin=round(y) - size // 2, scale=1)
        stamp = core.drawImage(image, center=(x, y)).array
        return stamp / stamp.sum()


@functools.cache
def observe(truth=Truth(), n=150, snr=(50, 1000), size=32):
    """Noisy stamps, of which every fifth is reserved, and their true centroids. Do not write to them."""
    rng = np.random.default_rng(n)
    x, y = rng.uniform((16, 16), (984, 1484), (n, 2)).T
    snr = np.exp(rng.uniform(*np.log(snr), n))
    clean = np.array([truth.draw(*place, size) for place in zip(x, y, strict=True)])
    flux = snr * SIGMA / np.linalg.norm(clean, axis=(1, 2))
    clean *= flux[:, None, None]
    image = rng.normal(clean, np.sqrt(SIGMA**2 + clean.clip(0) / GAIN)).astype(np.float32)
    fwhm = np.full(n, np.hypot(truth.fwhm, 0.7))  # the pixel widens it
    columns = np.float32([flux, snr, fwhm, np.full(n, SIGMA)])
    stars = Sources(np.arange(n), x, y, *columns, np.zeros(n, np.uint8), np.arange(n) % 5 == 4)
    x0, y0 = np.int32(np.rint([x, y])) - size // 2
    stamps = Stamps(stars, image, np.zeros(image.shape, np.uint8), x0, y0, CCD, GAIN)
    return stamps, Centroids(x - x0, y - y0, 1 / snr, 1 / snr, np.zeros(n, np.int32))


def fit(stamps, centroids, **settings):
    return fit_psf(stamps, centroids, PsfSettings(**settings))


def with_stars(stamps, **columns):
    return dataclasses.replace(stamps, stars=dataclasses.replace(stamps.stars, **columns))


def galsim_shapes(stamps, fwhm=3.5):
    """T, e1 and e2 of each stamp, by GalSim's adaptive moments."""
    found = [galsim.Image(np.array(stamp, float)).FindAdaptiveMom(guess_sig=fwhm / 2.3) for stamp in stamps]
    sigma, e1, e2 = np.transpose([(f.moments_sigma, f.observed_e1, f.observed_e2) for f in found])
    return 2 * sigma**2 / np.sqrt(1 - e1**2 - e2**2), e1, e2


@functools.cache
def true_stamps(truth, size=32):
    return np.array([truth.draw(x, y, size) for x, y in POSITIONS])


def pixel_error(model, truth, size=32):
    """The rms over POSITIONS of sqrt(Σ (model − truth)² / Σ truth²)."""
    true = true_stamps(truth, size)
    return np.linalg.norm(model.draw(*POSITIONS.T, size) - true) / np.linalg.norm(true)


def shape_errors(model, truth):
    """dT/T and de1, de2 at POSITIONS: (3, n)."""
    (t, *e), (true_t, *true_e) = galsim_shapes(model.draw(*POSITIONS.T)), galsim_shapes(true_stamps(truth))
    return np.array([t / true_t - 1, *np.subtract(e, true_e)])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
