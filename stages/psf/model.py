"""The PSF of one CCD."""

import enum
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.numerics.polynomial import scaled_positions
from fpfpipe.stages.psf.expansion import Expansion
from fpfpipe.stages.psf.interpolators.polynomial import Polynomial
from fpfpipe.stages.psf.linear import LinearModel
from fpfpipe.stages.psf.resample import grid_axis, magnify
from fpfpipe.stages.psf.terms import ColorTerm, FluxTerm

if TYPE_CHECKING:
    import galsim

    from fpfpipe.stages.psf.photutils import PhotutilsPsf


class PsfFlag(enum.IntFlag):
    """Why a model is not to be trusted. The names are stored: add to them, and never rename."""

    FAILS_RESERVED = 1  # the stars held out of the fit differ from it in size or shape
    NOT_STARLIKE = 2  # somewhere on the CCD it does not look like a star
    FROM_NEIGHBOURS = 4  # the CCD has too few stars of its own


NO_FLAGS = PsfFlag(0)


@dataclass(frozen=True, eq=False)
class PsfModel:
    """The PSF anywhere on a CCD. Positions are 0-based pixels; beyond its edge the edge's PSF holds."""

    image: Expansion  # about the star's core, on the grid that resample.py describes
    origin: Expansion  # (x, y) from the core to the centroid
    power: Expansion | None  # the stars' own power spectra, laid out as `power_spectrum` returns them
    oversampling: int
    extent: Box  # of the CCD
    basis: str
    n_stars: int  # in the fit
    flags: PsfFlag = NO_FLAGS
    color: ColorTerm | None = None
    brighter_fatter: FluxTerm | None = None
    atmosphere: dict[str, float] | None = None  # what the visit's fit learnt, if size or shear come from it

    def draw(
        self,
        x: ArrayLike,
        y: ArrayLike,
        size: int = 32,
        color: ArrayLike | None = None,
        flux: ArrayLike = 0.0,
    ) -> Floats:
        """Draw a star whose centroid is at (x, y), as the detector would record it.

        Parameters
        ----------
        x, y : float or array
            Positions on the CCD. They, `color` and `flux` are broadcast against each other.
        size : int
            Pixels a side. Pixel (size // 2, size // 2) is CCD pixel (round(x), round(y)).
        color : float or array, optional
            The source's colour. None or NaN is the fitted stars' median. Where the stars show differential
            refraction, another colour moves the centroid from (x, y) as it moves theirs.
        flux : float or array
            The source's total, in the image's units, for brighter-fatter. The default is a faint source.

        Returns
        -------
        ndarray, (..., size, size)
            Stamps that each sum to 1, with the pixel response included.
        """
        (xs, ys, colors, fluxes), shape = _sources(x, y, size, color, flux)
        stamps = np.empty((len(xs), size, size))
        self.linear.fill(stamps, np.arange(len(xs)), xs, ys, colors, fluxes)
        return stamps.reshape(*shape, size, size)

    def galsim(self, x: float, y: float, color: float | None = None, flux: float = 0.0) -> "galsim.GSObject":
        """The PSF at (x, y), with unit flux, its centroid at the origin, and pixels as its unit of length.

        The pixel response is included, so draw it with `scale=1, method="no_pixel"`. `color` and `flux` are
        as for `draw`.
        """
        try:
            import galsim
        except ImportError as error:
            raise ImportError("PsfModel.galsim needs GalSim: pip install galsim") from error
        sources, shape = _sources(x, y, 1, color, flux)
        if shape:
            raise ValueError("galsim takes one position; draw takes arrays")
        images, (ox, oy) = self.linear.images(*sources)
        middle = grid_axis(len(images[0]), self.oversampling).mean()
        samples = galsim.Image(images[0], scale=1 / self.oversampling)
        profile = galsim.InterpolatedImage(samples, x_interpolant="lanczos11", flux=1.0)
        return profile.shift(middle - ox[0], middle - oy[0])

    def photutils(self) -> "PhotutilsPsf":
        """The PSF as a model for photutils' `PSFPhotometry`. It varies over the CCD.

        Its `x_0` and `y_0` are a star's centroid in 0-based pixels of the CCD, and `flux` its total.
        """
        from fpfpipe.stages.psf.photutils import PhotutilsPsf

        return PhotutilsPsf(self)

    def power_spectrum(self, x: ArrayLike, y: ArrayLike, size: int = 32) -> Floats:
        """|FFT|² of a star of unit flux, (..., size, size), with zero frequency at (size // 2, size // 2).

        With the setting `target = "power"` it is interpolated from the stars' own power spectra, less their
        noise, and owes nothing to their centroids. Otherwise it is that of `draw`.
        """
        if self.power is None:
            return np.fft.fftshift(np.abs(np.fft.fft2(self.draw(x, y, size))) ** 2, axes=(-2, -1))
        (xs, ys, _, _), shape = _sources(x, y, size)
        change = _to_other_frequencies(len(self.power.mean), size)
        spectra = change @ self.power.at(*scaled_positions(xs, ys, self.extent)) @ change.T
        return spectra.reshape(*shape, size, size)

    @property
    def size(self) -> int:
        """The width in pixels of the stamps that it was fitted to. Beyond them it is zero."""
        return len(self.image.mean) // self.oversampling

    @functools.cached_property
    def fwhm(self) -> float:
        """In the middle of the CCD, in pixels: the diameter of a disc as large as the part above half."""
        fine = 8
        samples = magnify(self.image.at(np.zeros(1), np.zeros(1), np.float32)[0], self.oversampling, fine)
        return float(2 * np.sqrt(np.sum(samples > samples.max() / 2) / np.pi) / fine)

    def describe(self) -> dict[str, Any]:
        """What kind of model this is, in plain JSON types. `order` is None unless it is a polynomial."""
        layers = self.image.layers
        others = [layer.kind for layer in layers if not isinstance(layer.interpolator, Polynomial)]
        orders = [layer.interpolator.order for layer in layers if isinstance(layer.interpolator, Polynomial)]
        return {
            "basis": self.basis,
            "interpolator": "kriging" if self.atmosphere else others[0] if others else "polynomial",
            "order": None if others else max(orders, default=0),
            "target": "image" if self.power is None else "power",
            "extent": [int(edge) for edge in self.extent],
            "size": self.size,
            "oversampling": self.oversampling,
            "n_stars": self.n_stars,
            "fwhm": round(self.fwhm, 3),
            "flags": [flag.name for flag in self.flags],
            "scope": "visit" if self.atmosphere else "ccd",
            "atmosphere": self.atmosphere and dict(self.atmosphere),
            "color": self.color and self.color.describe(),
            "brighter_fatter": self.brighter_fatter and self.brighter_fatter.describe(),
        }

    def pack(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """The description and arrays from which `unpack`, in any later release, makes this model again."""
        layers, arrays = {}, {}
        for name, expansion in {"image": self.image, "origin": self.origin, "power": self.power}.items():
            if expansion is not None:
                layers[name], its_arrays = expansion.pack(name)
                arrays.update(its_arrays)
        terms = {"color": self.color, "brighter_fatter": self.brighter_fatter}
        arrays |= {name: np.asarray(term.image, np.float64) for name, term in terms.items() if term}
        return self.describe() | {"layers": layers}, arrays

    @classmethod
    def unpack(cls, description: dict[str, Any], arrays: dict[str, Floats]) -> Self:
        parts = {
            name: Expansion.unpack(name, layers, arrays) for name, layers in description["layers"].items()
        }
        color, growth = description.get("color"), description.get("brighter_fatter")
        return cls(
            image=parts["image"],
            origin=parts["origin"],
            power=parts.get("power"),
            oversampling=description["oversampling"],
            extent=Box(*description["extent"]),
            basis=description["basis"],
            n_stars=description["n_stars"],
            flags=PsfFlag(sum(PsfFlag[name] for name in description["flags"])),
            color=ColorTerm(arrays["color"], **color) if color else None,
            brighter_fatter=FluxTerm(arrays["brighter_fatter"], **growth) if growth else None,
            atmosphere=description.get("atmosphere"),
        )

    @functools.cached_property
    def linear(self) -> LinearModel:
        """What draws it and takes its moments, for many sources at once."""
        return LinearModel(self)


def _sources(
    x: ArrayLike, y: ArrayLike, size: int, color: ArrayLike | None = None, flux: ArrayLike | None = 0.0
) -> tuple[list[Floats], tuple[int, ...]]:
    """Check a caller's arguments, and return x, y, colour and flux as flat arrays, and their shape."""
    if not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"size must be a whole number of pixels, 1 or more, not {size!r}")
    given: tuple[ArrayLike, ...] = (
        x,
        y,
        np.nan if color is None else np.ma.filled(np.ma.asarray(color, float), np.nan),
        0.0 if flux is None else flux,
    )
    xs, ys, colors, fluxes = np.broadcast_arrays(*(np.asarray(each, float) for each in given))
    if not (np.isfinite(xs).all() and np.isfinite(ys).all()):
        raise ValueError("x and y must be finite; a star whose centroid failed has NaN")
    if not np.isfinite(fluxes).all():
        raise ValueError("flux must be finite; 0 is a faint source")
    return [each.ravel() for each in (xs, ys, colors, fluxes)], xs.shape


def _to_other_frequencies(old: int, new: int) -> Floats:
    """(new, old): takes a power spectrum to the frequencies of another stamp size, by way of its lags."""
    lags = np.arange(-(old // 2), old // 2 + 1)
    once = np.where(2 * np.abs(lags) == old, 0.5, 1)  # an even stamp's longest lag is listed twice
    apart = np.subtract.outer(grid_axis(new) / new, grid_axis(old) / old)
    return np.cos(2 * np.pi * apart[:, :, None] * lags) @ once / old
