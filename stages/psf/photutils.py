"""A PSF model in the form that photutils fits to stars."""

import copy
import uuid
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.modeling import Fittable2DModel, Parameter
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from fpfpipe.stages.psf.model import PsfModel

# Pixels drawn beyond the model's own, so that no light is cut off wherever the star lies in its pixel.
_MARGIN = 2
_PHASE_DECIMALS = 9  # points this near to the same place in their pixels share one drawing


class PhotutilsPsf(Fittable2DModel):
    """The light that a pixel centred on (x, y) catches of a star, with the PSF of the star's place.

    `x_0` and `y_0` are the star's centroid, in 0-based pixels of the CCD, and `flux` is all its light within
    the stamps that the PSF was fitted to.
    """

    flux = Parameter(default=1.0, description="The star's total flux")
    x_0 = Parameter(default=0.0, description="The x of its centroid on the CCD")
    y_0 = Parameter(default=0.0, description="The y of its centroid on the CCD")

    input_units = return_units = None  # else astropy takes the annotations of `evaluate` for units

    def __new__(cls, *arguments: Any, **keywords: Any) -> "PhotutilsPsf":
        # photutils caches the model of a group of stars under the name of the PSF's class. With one class
        # for all PSFs, it would fit one CCD's groups with another's.
        if cls is PhotutilsPsf:
            cls = type(f"PhotutilsPsf_{uuid.uuid4().hex[:12]}", (cls,), {"__module__": __name__})
        return object.__new__(cls)

    def __init__(self, psf: "PsfModel", **parameters: Any) -> None:
        self.psf = psf
        super().__init__(**parameters)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PhotutilsPsf":
        """photutils copies the model for each star, and the PSF is large and never changes."""
        twin = memo[id(self)] = object.__new__(type(self))
        memo[id(self.psf)] = self.psf
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return PhotutilsPsf, (self.psf,), vars(self)

    @property
    def _reach(self) -> int:
        return self.psf.size // 2 + _MARGIN

    def bounding_box(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The ranges of y and x beyond which the star has no light."""
        x, y, reach = self.x_0.value, self.y_0.value, self._reach + 0.5
        return (y - reach, y + reach), (x - reach, x + reach)

    def evaluate(self, x: ArrayLike, y: ArrayLike, flux: Any, x_0: Any, y_0: Any) -> NDArray[np.float64]:
        points = np.asarray(x, float) + 1j * np.asarray(y, float)
        star = complex(np.asarray(x_0).item(), np.asarray(y_0).item())
        light, offsets = np.zeros(points.shape), points - star
        near = np.maximum(np.abs(offsets.real), np.abs(offsets.imag)) < self._reach
        if near.any():
            light[near] = self._light(points[near], star)
        return flux * light

    def _light(self, points: NDArray[np.complex128], star: complex) -> NDArray[np.float64]:
        """A point between pixels sees what the nearest pixel sees of a star that is moved by as much."""
        pixels = np.rint(points)
        phases, which = np.unique(np.round(points - pixels, _PHASE_DECIMALS), return_inverse=True)
        moved = star - phases
        stamps = self.psf.draw(moved.real, moved.imag, size=2 * self._reach + 1)
        index = pixels - np.rint(moved)[which] + self._reach * (1 + 1j)
        return stamps[which, index.imag.astype(int), index.real.astype(int)]
