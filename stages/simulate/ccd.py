"""A whole CCD with its truth: stars, galaxies, cosmic rays and hot pixels on a sloping sky."""

import dataclasses
import enum
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.numerics.arrays import Columns, Floats
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.stages.simulate.profiles import Disks, draw_profiles
from fpfpipe.stages.simulate.stars import add_noise

FAINTEST_EDGE = 0.05  # in σ: a source's stamp grows until its edge is this faint, so that no box shows
MOST_DOUBLINGS = 3  # of that stamp


class Kind(enum.IntEnum):
    STAR = 0
    GALAXY = 1
    COSMIC_RAY = 2
    HOT_PIXEL = 3


@dataclass(frozen=True)
class Scene:
    """What a CCD sees. Levels are in pixel units; the defaults are a ground-based survey's."""

    field: PsfField = dataclasses.field(default_factory=PsfField)  # holds the CCD's shape
    stars: int = 200
    galaxies: int = 400
    cosmic_rays: int = 30
    hot_pixels: int = 30
    star_snr: tuple[float, float] = (20.0, 2000.0)  # uniform in the logarithm
    galaxy_snr: tuple[float, float] = (5.0, 300.0)  # the number above an SNR falls as 1 / SNR
    galaxy_radius: tuple[float, float] = (0.4, 1.5)  # half-light radius, in the field's FWHM
    sky: float = 1000.0
    sky_slope: float = 0.1  # as a share of the sky, from the first corner to the last
    gain: float = 2.0  # electrons per pixel unit
    read_noise: float = 3.0
    saturation: float = 60000.0

    @property
    def sigma(self) -> float:
        """The sky's noise in one pixel, in the middle of the CCD."""
        return math.sqrt(self.sky / self.gain + self.read_noise**2)


@dataclass(frozen=True)
class Truth(Columns):
    """Everything that was put on a CCD, as columns of one length."""

    kind: NDArray[np.uint8]  # a Kind
    x: Floats  # for a star, the first moment of its noise-free stamp, `PsfField.window` wide
    y: Floats
    flux: Floats
    snr: Floats  # sqrt(Σ I²) / Scene.sigma, before saturation
    saturated: NDArray[np.bool_]

    def nearest(self, x: ArrayLike, y: ArrayLike) -> tuple[NDArray[np.intp], Floats]:
        """For each position, the row of the nearest source and how far away it is."""
        distance = np.hypot(np.subtract.outer(x, self.x), np.subtract.outer(y, self.y))
        return distance.argmin(axis=-1), distance.min(axis=-1)

    def isolated(self, radius: float, shape: tuple[int, int]) -> NDArray[np.bool_]:
        """Whether a source is over `radius` pixels from every other, and from the edges of the CCD."""
        positions = np.column_stack([self.x, self.y])
        neighbours = [np.count_nonzero(np.hypot(self.x - x, self.y - y) <= radius) for x, y in positions]
        margin = np.min([self.x, self.y, shape[1] - 1 - self.x, shape[0] - 1 - self.y], axis=0)
        return (np.array(neighbours) == 1) & (margin > radius)


def simulate_ccd(scene: Scene, seed: int = 0) -> tuple[Ccd, Truth]:
    """Expose one CCD. The same scene and seed give the same pixels."""
    rng = np.random.default_rng(seed)
    ny, nx = scene.field.shape
    counts = [scene.stars, scene.galaxies, scene.cosmic_rays, scene.hot_pixels]
    kind = np.repeat(np.array(list(Kind), np.uint8), counts)
    x, y = rng.uniform(0, nx - 1, len(kind)), rng.uniform(0, ny - 1, len(kind))
    star, galaxy, ray, hot = (kind == each for each in Kind)
    x[hot], y[hot] = np.rint(x[hot]), np.rint(y[hot])

    snr, flux = np.empty((2, len(kind)))
    snr[star] = _log_uniform(rng, scene.star_snr, scene.stars)
    snr[galaxy] = 1 / rng.uniform(1 / scene.galaxy_snr[1], 1 / scene.galaxy_snr[0], scene.galaxies)
    snr[ray | hot] = _log_uniform(rng, (20, 1000), scene.cosmic_rays + scene.hot_pixels)
    norm = snr * scene.sigma

    light = _sky(scene)
    flux[star] = _add_sources(light, scene, x[star], y[star], norm[star], None)
    flux[galaxy] = _add_sources(light, scene, x[galaxy], y[galaxy], norm[galaxy], _disks(scene, rng))
    for row in np.flatnonzero(ray | hot):
        track = _track(x[row], y[row], rng) if ray[row] else np.ones((1, 1))
        track *= norm[row] / np.linalg.norm(track)
        flux[row] = track.sum()
        _add_stamp(light, track, x[row], y[row])

    pixels = np.minimum(add_noise(light, scene.read_noise, scene.gain, rng), scene.saturation)
    cores = (pixels[max(j - 1, 0) : j + 3, max(i - 1, 0) : i + 3] for i, j in np.array([x, y], int).T)
    saturated = np.array([core.max() >= scene.saturation for core in cores], bool)
    return Ccd(pixels, gain=scene.gain, saturation=scene.saturation), Truth(kind, x, y, flux, snr, saturated)


def _log_uniform(rng: np.random.Generator, limits: tuple[float, float], n: int) -> Floats:
    return np.exp(rng.uniform(math.log(limits[0]), math.log(limits[1]), n))


def _sky(scene: Scene) -> NDArray[np.float32]:
    v, u = (np.linspace(-0.25, 0.25, n, dtype=np.float32) for n in scene.field.shape)
    return scene.sky * (1 + scene.sky_slope * (u + v[:, None]))


def _disks(scene: Scene, rng: np.random.Generator) -> Disks:
    half_light = scene.field.fwhm * _log_uniform(rng, scene.galaxy_radius, scene.galaxies)
    shear = np.minimum(rng.rayleigh(0.2, scene.galaxies), 0.6)
    return Disks(half_light / 1.678, shear * np.exp(2j * math.pi * rng.random(scene.galaxies)))


def _add_sources(
    image: NDArray[np.float32], scene: Scene, x: Floats, y: Floats, norm: Floats, disks: Disks | None
) -> Floats:
    """Add stars, or galaxies, each scaled so that sqrt(Σ I²) is its `norm`. Return their fluxes."""
    psfs, dx, dy = scene.field.at(x, y), x - np.rint(x), y - np.rint(y)
    flux, rows = np.empty(len(x)), np.arange(len(x))
    for doublings in range(MOST_DOUBLINGS + 1):
        size = psfs.window << doublings
        stamps = draw_profiles(psfs[rows], dx[rows], dy[rows], size, None if disks is None else disks[rows])
        flux[rows] = norm[rows] / np.linalg.norm(stamps, axis=(1, 2))
        edge = np.maximum(stamps[:, [0, -1]].max(axis=(1, 2)), stamps[:, :, [0, -1]].max(axis=(1, 2)))
        fits = (edge * flux[rows] < FAINTEST_EDGE * scene.sigma) | (doublings == MOST_DOUBLINGS)
        for row, stamp in zip(rows[fits], stamps[fits], strict=True):
            _add_stamp(image, flux[row] * stamp, x[row], y[row])
        rows = rows[~fits]
    return flux


def _track(x: float, y: float, rng: np.random.Generator) -> Floats:
    """A cosmic ray through (x, y): a straight line up to 12 pixels long, which no PSF blurs."""
    path = np.linspace(-0.5, 0.5, 64) * rng.uniform(1, 12) * np.exp(1j * rng.uniform(0, math.pi))
    edges = np.arange(-7.5, 8)
    return np.histogram2d(y - round(y) + path.imag, x - round(x) + path.real, (edges, edges))[0]


def _add_stamp(image: NDArray[np.float32], stamp: Floats, x: float, y: float) -> None:
    """Add the part that falls on the image of a square stamp about pixel (round(x), round(y))."""
    size = len(stamp)
    x0, y0 = round(x) - size // 2, round(y) - size // 2
    part = image[max(y0, 0) : y0 + size, max(x0, 0) : x0 + size]
    part += stamp[max(-y0, 0) :, max(-x0, 0) :][: part.shape[0], : part.shape[1]]
