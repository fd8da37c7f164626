"""A PSF that varies over a CCD, and can be drawn without noise anywhere on it."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.simulate.profiles import Psfs, draw_profiles

WAVES = 48  # plane waves in each atmospheric pattern, enough to look like a Gaussian random field


@dataclass(frozen=True)
class PsfField:
    """A Moffat, seen through a telescope with coma. Lengths are in pixels.

    Complex numbers hold pairs: g1 + i g2 for shear, x + iy for coma. Each gradient is the change from one
    edge of the CCD to the other.
    """

    shape: tuple[int, int] = (2048, 2048)  # (ny, nx) of the CCD
    fwhm: float = 3.0  # of the Moffat in the middle of the CCD, before the optics and the pixel widen it
    beta: float = 3.0
    size_gradient: float = 0.0  # as a share of the FWHM, from the first corner to the last
    shear: complex = 0j
    shear_gradient: float = 0.0  # of g1 along x, and of g2 along y
    diffraction: float = 0.0  # λ/D; 0 for no optics
    coma: complex = 0j  # waves rms, in the middle
    coma_gradient: float = 0.0  # of each component along its own axis, as about an optical axis
    turbulence: float = 0.0  # rms of a random pattern in the relative FWHM, in g1 and in g2
    turbulence_scale: float = 500.0  # the pattern's correlation falls as exp(−r² / 2 scale²)
    seed: int = 0  # of the pattern

    def __post_init__(self) -> None:
        if (self.coma or self.coma_gradient) and not self.diffraction:
            raise ValueError("coma is in waves, so it needs a diffraction scale: see PsfField.with_coma")

    @classmethod
    def with_coma(cls, fwhm: float = 4.0, strength: float = 1.0, **others: Any) -> Self:
        """A field whose stars, optics included, are about `fwhm` wide, under a coma that varies across it.

        At the defaults a star's peak lies 0.35 px (rms per axis) from its first moment, as in the paper.
        """
        optics = {"coma": strength * (0.095 + 0.06j), "coma_gradient": strength * 0.21}
        return cls(**{"fwhm": 0.7 * fwhm, "diffraction": 0.2 * fwhm, **optics, **others})

    @property
    def window(self) -> int:
        """The width of the stamp in which a star's first moment is taken."""
        return max(32, 2 * math.ceil(4 * self.fwhm))

    def at(self, x: Floats, y: Floats) -> Psfs:
        """The PSF's parameters at n positions."""
        u, v = (x + 0.5) / self.shape[1] - 0.5, (y + 0.5) / self.shape[0] - 0.5
        size, g1, g2 = self.turbulence * self._patterns(x, y)
        return Psfs(
            fwhm=self.fwhm * (1 + self.size_gradient * (u + v) / 2) * np.exp(size),
            shear=self.shear + self.shear_gradient * (u + 1j * v) + g1 + 1j * g2,
            coma=self.coma + self.coma_gradient * (u + 1j * v),
            beta=self.beta,
            diffraction=self.diffraction,
            window=self.window,
        )

    def draw(self, x: ArrayLike, y: ArrayLike, size: int = 32) -> Floats:
        """The true PSF, laid out as `PsfModel.draw` lays out a model: (..., size, size).

        Each stamp sums to one and includes the pixel response. Its centroid is at (x, y), and its pixel
        (size // 2, size // 2) is CCD pixel (round(x), round(y)).
        """
        xs, ys = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        shape, xs, ys = xs.shape, xs.ravel(), ys.ravel()
        stamps = draw_profiles(self.at(xs, ys), xs - np.rint(xs), ys - np.rint(ys), size)
        return (stamps / stamps.sum(axis=(1, 2), keepdims=True)).reshape(*shape, size, size)

    def _patterns(self, x: Floats, y: Floats) -> Floats:
        """Three independent random fields of unit variance: (3, n)."""
        rng = np.random.default_rng(self.seed)
        kx, ky = rng.normal(0, 1 / self.turbulence_scale, (2, 3, WAVES, 1))
        phase = rng.uniform(0, 2 * math.pi, (3, WAVES, 1))
        return math.sqrt(2 / WAVES) * np.cos(kx * x + ky * y + phase).sum(axis=1)
