"""Stars drawn by GalSim, with their first moments."""

import functools
from typing import NamedTuple

import galsim
import numpy as np


class Truth(NamedTuple):
    clean: np.ndarray  # (n, ny, nx), each of SNR 1 under noise of one
    xy: np.ndarray  # (2, n)
    positions: np.ndarray  # (n, 2) on a detector

    def observe(self, snr, seed=0, gain=np.inf):
        light = self.clean * np.reshape(snr, (-1, 1, 1))
        noise = np.sqrt(1 + np.maximum(light, 0) / gain)
        return light + noise * np.random.default_rng(seed).normal(size=light.shape)

    def __getitem__(self, rows):
        return Truth(self.clean[rows], self.xy[:, rows], self.positions[rows])


def draw(profiles, shape=(32, 32), positions=None, seed=0):
    """Each profile within half a pixel of its stamp's middle."""
    offsets = np.random.default_rng(seed).uniform(-0.5, 0.5, (len(profiles), 2))
    pairs = zip(profiles, offsets, strict=True)
    clean = np.array(
        [p.drawImage(nx=shape[1], ny=shape[0], scale=1, offset=o).array for p, o in pairs], float
    )
    clean /= np.linalg.norm(clean, axis=(1, 2), keepdims=True)
    y, x = np.indices(shape)
    xy = np.array([(clean * axis).sum(axis=(1, 2)) for axis in (x, y)]) / clean.sum(axis=(1, 2))
    return Truth(clean, xy, np.zeros((len(clean), 2)) if positions is None else positions)


@functools.cache
def round_stars(n=64, fwhm=3.0, shape=(32, 32)):
    return draw([galsim.Moffat(3.5, fwhm=fwhm)] * n, shape)


@functools.cache
def turned_coma(n=200, shape=(32, 32)):
    """The paper's stars: one strong coma, in random directions."""
    star = galsim.Convolve(galsim.Moffat(3.5, fwhm=2.8), galsim.OpticalPSF(lam_over_diam=0.5, coma1=0.33))
    return draw([star.rotate(a * galsim.degrees) for a in np.random.default_rng(1).uniform(0, 360, n)], shape)


@functools.cache
def varying_coma(n=400, fwhm=2.8):
    """A coma that grows outwards from a point off the detector's middle."""
    positions = np.random.default_rng(2).uniform(0, 2000, (n, 2))
    coma = ((positions - (600, 750)) @ (1, 1j)) / 10_000
    # Rounded strengths let the stars share GalSim's slow set-up of the optics.
    optics = functools.cache(lambda waves: galsim.OpticalPSF(lam_over_diam=0.3 * fwhm, coma2=waves))
    seeing = galsim.Moffat(3.5, fwhm=fwhm)
    stars = [
        galsim.Convolve(seeing, optics(round(abs(c), 3)).rotate(np.angle(c) * galsim.radians)) for c in coma
    ]
    return draw(stars, positions=positions)


def centres(result):
    return np.array([result.x, result.y])


def errors(result):
    return np.array([result.x_err, result.y_err])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
