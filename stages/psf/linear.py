"""A model as a sum of fixed images, whose amplitudes follow a source's place, colour and flux."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.numerics.arrays import Doubles, Floats
from fpfpipe.stages.numerics.polynomial import scaled_positions
from fpfpipe.stages.psf.expansion import Expansion, Layer
from fpfpipe.stages.psf.interpolators.polynomial import Polynomial
from fpfpipe.stages.psf.resample import grid_axis, render

if TYPE_CHECKING:
    from fpfpipe.stages.psf.model import PsfModel

SOURCES_AT_ONCE = 2048  # their interpolators' terms stay in the processor's cache
# Fewer stamps are drawn by numpy, to the same 15 digits: a program that wants a few need not load numba.
FEWEST_FOR_KERNEL = 64


class LinearModel:
    """`components` is (k, samples, samples): the mean, the layers', the terms', and two tilts.

    A first moment rests on the faint wings, where the model is mostly noise, while the centroids were
    measured for just that. So a tilt too slight to see makes the first moment agree with them.
    """

    def __init__(self, model: "PsfModel") -> None:
        # Not the model itself, which holds this: a cycle would keep both until the next collection.
        self._origin, self._extent, self._oversampling = (
            _joined(model.origin),
            model.extent,
            model.oversampling,
        )
        self._color, self._growth = model.color, model.brighter_fatter
        self._layers: list[Callable[[Floats, Floats], Floats]] = []
        parts = [model.image.mean[None]]
        for layer in _joined(model.image).layers:
            if len(layer.coefficients) < len(layer.components):  # as when each pixel is a component
                self._layers.append(layer.interpolator.terms)
                parts.append(np.tensordot(layer.coefficients, layer.components, 1))
            else:
                self._layers.append(layer.amplitudes)
                parts.append(layer.components)
        parts += [term.image[None] for term in (model.color, model.brighter_fatter) if term]
        images = np.concatenate(parts, dtype=np.float64)

        axis = grid_axis(images.shape[-1], model.oversampling)
        window = np.maximum(1 - (axis / axis[-1]) ** 2, 0)
        tilt = np.outer(window, axis * window) / (window.sum() * (axis**2 @ window))  # no flux, unit moment
        self._sums = np.array([images.sum(axis=(1, 2)), images.sum(axis=1) @ axis, images.sum(axis=2) @ axis])
        self.components: Doubles = np.concatenate([images, [tilt, tilt.T]])

    def amplitudes(self, x: Floats, y: Floats, color: Floats, flux: Floats) -> tuple[Doubles, Doubles]:
        """Those of n sources, (n, k), and the point of each one's image that goes at (x, y): (2, n)."""
        u, v = scaled_positions(x, y, self._extent)
        origins = self._origin.at(u, v).T
        rows, shift = [np.ones(len(u)), *(layer(u, v).T for layer in self._layers)], np.zeros((2, 1))
        if self._color:
            rows.append(self._color.amounts(color))
            shift = np.outer([self._color.x, self._color.y], rows[-1])
        if growth := self._growth:
            rows.append(growth.amounts(flux * growth.peak_per_flux))
        amplitudes = np.vstack(rows)
        sums = self._sums @ amplitudes
        return np.vstack([amplitudes, origins * sums[0] - sums[1:]]).T.copy(), origins - shift

    def images(self, x: Floats, y: Floats, color: Floats, flux: Floats) -> tuple[Doubles, Doubles]:
        """The PSF on the model's grid at n positions, and the point of it that goes at (x, y): (2, n)."""
        amplitudes, origins = self.amplitudes(x, y, color, flux)
        return np.tensordot(amplitudes, self.components, 1), origins

    def fill(
        self, stamps: Doubles, rows: NDArray[np.intp], x: Floats, y: Floats, color: Floats, flux: Floats
    ) -> None:
        """Draw into those rows of `stamps`, as `PsfModel.draw` describes it."""
        for part in _parts(len(x)):
            amplitudes, (ox, oy) = self.amplitudes(x[part], y[part], color[part], flux[part])
            dx, dy = x[part] - np.rint(x[part]) - ox, y[part] - np.rint(y[part]) - oy
            if len(x) < FEWEST_FOR_KERNEL:
                images = np.tensordot(amplitudes, self.components, 1)
                drawn = render(images, dx, dy, stamps.shape[-1], self._oversampling)
                stamps[rows[part]] = drawn / drawn.sum(axis=(1, 2), keepdims=True)
            else:
                from fpfpipe.stages.psf.drawing import render_sums

                render_sums(amplitudes, self.components, dx, dy, self._oversampling, stamps, rows[part])

    def shapes(self, x: Floats, y: Floats, color: Floats, jacobian: Floats) -> Doubles:
        """(6, n): what `moments.second_and_fourth` gives for a faint source, in another frame.

        `jacobian` is (2, 2, n), and takes a step in pixels to one in that frame. No stamp is drawn: the
        moments are those of the model's own samples, so they owe nothing to the place within the pixel.
        """
        from fpfpipe.stages.psf.moments import SumsOfImages, in_frame

        sums, shapes = SumsOfImages(self.components, self._oversampling), np.empty((6, len(x)))
        for part in _parts(len(x)):
            amplitudes, _ = self.amplitudes(x[part], y[part], color[part], np.zeros_like(x[part]))
            shapes[:, part] = in_frame(sums.moments(amplitudes), jacobian[..., part] / self._oversampling)
        return shapes


def _joined(expansion: Expansion) -> Expansion:
    """With its polynomials as one layer: the terms of a lower order are the first of a higher one's."""
    alike = [layer for layer in expansion.layers if type(layer.interpolator) is Polynomial]
    if len(alike) < 2:
        return expansion
    highest = max(alike, key=lambda layer: len(layer.coefficients))
    gaps = [((0, len(highest.coefficients) - len(layer.coefficients)), (0, 0)) for layer in alike]
    coefficients = np.hstack(
        [np.pad(layer.coefficients, gap) for layer, gap in zip(alike, gaps, strict=True)]
    )
    joined = Layer(highest.interpolator, coefficients, np.concatenate([layer.components for layer in alike]))
    others = (layer for layer in expansion.layers if type(layer.interpolator) is not Polynomial)
    return Expansion(expansion.mean, (joined, *others))


def _parts(n: int) -> Iterator[slice]:
    return (slice(start, start + SOURCES_AT_ONCE) for start in range(0, n, SOURCES_AT_ONCE))
