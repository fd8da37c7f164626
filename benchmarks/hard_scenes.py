"""Images without a level locus of isolated stars, from GalSim: undersampled, crowded, nebulous, plates."""

import functools
from dataclasses import dataclass

import galsim
import numpy as np
from scipy.ndimage import gaussian_filter

from fpfpipe.stages.data.ccd import Ccd

SKY, GAIN = 1000.0, 2.0
SIGMA = (SKY / GAIN) ** 0.5
PHASES = 15  # positions of a star within a pixel, along each axis
STAR, GALAXY, HIT = range(3)


def moffat(fwhm: float, beta: float = 3.0) -> galsim.GSObject:
    return galsim.Moffat(beta, fwhm=fwhm).shear(e1=0.04, e2=-0.03)


@dataclass(frozen=True)
class HardScene:
    psf: galsim.GSObject
    side: int = 600
    stars: int = 150
    snr: tuple[float, float] = (10.0, 3000.0)
    slope: float = (
        0.0  # stars are uniform in log SNR at 0; a cluster's have about 0.75: N(> SNR) ∝ SNR^−slope
    )
    galaxies: int = 0
    hits: int = 0  # hot pixels, bare tracks and tracks whose charge has spread, a third of each
    nebula: float = 0.0  # the sky gains this times exp(g), where g is a unit Gaussian field
    nebula_scale: float = 14.0  # the σ that g is smoothed with, in pixels
    full: float = 0.0  # as on a plate, light I is recorded as full · tanh(I / full)
    colors: float = 0.0  # under a Bayer filter, the rms of the stars' log red over green

    def expose(self, seed: int = 0) -> tuple[Ccd, np.recarray]:
        """The image, and each source's kind, x, y and SNR against the plain sky."""
        rng, reach = np.random.default_rng(seed), 24
        light, rows = np.zeros((self.side + 2 * reach,) * 2), []

        def add(
            kind: int, column: int, row: int, dx: float, dy: float, snr: float, image: np.ndarray
        ) -> None:
            light[row : row + len(image), column : column + len(image)] += image
            rows.append((kind, column + dx, row + dy, snr))

        phases = _phases(self.psf, reach)
        unit = SIGMA / np.sqrt(np.mean(np.sum(phases**2, axis=(2, 3))))
        for snr in self._star_snr(rng):
            (column, row), (i, j) = rng.integers(self.side, size=2), rng.integers(PHASES, size=2)
            image = snr * unit * phases[j, i]
            if self.colors:
                image *= _bayer(column, row, len(image), rng.normal(0, self.colors))
            add(STAR, column, row, (i - PHASES // 2) / PHASES, (j - PHASES // 2) / PHASES, snr, image)
        for k in range(self.galaxies + self.hits):
            (column, row), (dx, dy) = rng.integers(self.side, size=2), rng.uniform(-0.5, 0.5, 2)
            if k < self.galaxies:
                kind, snr, image = GALAXY, 1 / rng.uniform(1 / 400, 1 / 10), self._galaxy(rng, dx, dy, reach)
            else:
                kind, snr, image = HIT, 20 * 50 ** rng.random(), _hit(rng, k % 3, dx, dy, reach)
            add(kind, column, row, dx, dy, snr, image * snr * SIGMA / np.linalg.norm(image))

        light = light[reach:-reach, reach:-reach]
        if self.nebula:
            g = gaussian_filter(rng.normal(size=light.shape), self.nebula_scale, mode="wrap")
            light += self.nebula * np.exp(g / g.std())
        sky = SKY * (_bayer(0, 0, self.side, 0.0) if self.colors else 1)
        pixels = rng.poisson(GAIN * (sky + light.clip(0))) / GAIN
        if self.full:
            pixels = self.full * np.tanh((pixels - SKY) / self.full) + SKY + rng.normal(0, 3, light.shape)
        truth = np.rec.fromrecords(rows or [(HIT, -99.0, -99.0, 0.0)], names="kind,x,y,snr")
        return Ccd(pixels.astype(np.float32), gain=GAIN), truth

    def draw(self, x: float, y: float, size: int) -> np.ndarray:
        """The true PSF, called as `PsfModel.draw` is."""
        offset = x - np.floor(x + 0.5), y - np.floor(y + 0.5)
        image = self.psf.drawImage(nx=size, ny=size, scale=1, offset=offset, use_true_center=False).array
        return image.astype(float) / image.sum()

    def _star_snr(self, rng: np.random.Generator) -> np.ndarray:
        low, high = self.snr
        if not self.slope:
            return low * (high / low) ** rng.random(self.stars)
        return rng.uniform(high**-self.slope, low**-self.slope, self.stars) ** (-1 / self.slope)

    def _galaxy(self, rng: np.random.Generator, dx: float, dy: float, reach: int) -> np.ndarray:
        shape = galsim.Shear(g=min(rng.rayleigh(0.2), 0.6), beta=rng.uniform(0, 180) * galsim.degrees)
        disk = galsim.Exponential(half_light_radius=_fwhm(self.psf) * 0.4 * 4 ** rng.random()).shear(shape)
        rough = galsim.GSParams(folding_threshold=0.02, maxk_threshold=5e-3, kvalue_accuracy=1e-3)
        both = galsim.Convolve(disk, self.psf, gsparams=rough)
        return both.drawImage(nx=2 * reach + 1, ny=2 * reach + 1, scale=1, offset=(dx, dy)).array


@functools.cache
def _fwhm(psf: galsim.GSObject) -> float:
    return psf.calculateFWHM()


@functools.cache
def _phases(psf: galsim.GSObject, reach: int) -> np.ndarray:
    """[j, i] is the star at (i − PHASES // 2, j − PHASES // 2) / PHASES from the middle pixel."""
    size = 2 * reach + 1
    fine = galsim.Convolve(psf, galsim.Pixel(1.0))
    samples = fine.drawImage(nx=size * PHASES, ny=size * PHASES, scale=1 / PHASES, method="no_pixel").array
    by_phase = samples.astype(float).reshape(size, PHASES, size, PHASES).transpose(1, 3, 0, 2)
    return by_phase[::-1, ::-1] * PHASES**2


def _bayer(column: int, row: int, size: int, color: float) -> np.ndarray:
    """The response of each pixel of a square to a source of this colour; green is 1."""
    cell = np.array([[0.6 * np.exp(color), 1], [1, 0.7 * np.exp(-color)]])
    return cell[np.ix_((row + np.arange(size)) % 2, (column + np.arange(size)) % 2)]


def _hit(rng: np.random.Generator, kind: int, dx: float, dy: float, reach: int) -> np.ndarray:
    path = np.linspace(-0.5, 0.5, 400) * rng.uniform(0.5, 8) * np.exp(1j * rng.uniform(0, np.pi)) * (kind > 0)
    spread = rng.uniform(0.1, 0.4) * (kind == 2) * rng.normal(size=(2, 10, len(path)))
    edges = np.arange(-reach, reach + 2) - 0.5
    y, x = (dy + path.imag + spread[0]).ravel(), (dx + path.real + spread[1]).ravel()
    return np.histogram2d(y, x, (edges, edges))[0]
