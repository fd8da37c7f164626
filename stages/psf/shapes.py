"""The size and shape of each star beside those of the model at its position."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Bools, Floats
from fpfpipe.stages.psf.match import Stars
from fpfpipe.stages.psf.moments import second_and_fourth
from fpfpipe.stages.psf.shift import shift_sums


@dataclass(frozen=True)
class Shapes:
    """One row for each PSF star. Sizes and shapes are adaptive moments in the pixel frame, or NaN."""

    row: NDArray[np.int64]  # index into the stamps
    star_t: Floats  # Ixx + Iyy, px²
    star_e1: Floats  # (Ixx − Iyy) / T
    star_e2: Floats  # 2 Ixy / T
    model_t: Floats
    model_e1: Floats
    model_e2: Floats
    chi2: Floats  # per degree of freedom, against the noise of the sky and of the star's photons
    used: Bools  # in the fit: neither reserved nor clipped
    star_t4: Floats  # fourth moments, as `second_and_fourth` defines them
    star_e41: Floats
    star_e42: Floats
    model_t4: Floats
    model_e41: Floats
    model_e42: Floats
    color: Floats  # NaN where unknown. The model is drawn for this colour and this peak.
    peak: Floats  # in electrons, or in pixel units where no gain is known

    @classmethod
    def empty(cls) -> Self:
        kinds = {"row": np.int64, "used": np.bool_}
        return cls(*(np.empty(0, kinds.get(field.name, np.float64)) for field in dataclasses.fields(cls)))


@dataclass(frozen=True)
class Comparison:
    """Stars beside the model drawn on their pixels, in units of the sky's noise."""

    images: Floats  # (n, size, size), with the model in each masked pixel
    models: Floats  # each scaled to its star
    chi2: Floats
    noise_power: Floats  # the variance, summed over the good pixels

    def shapes(self, row: NDArray[np.int64], used: Bools, fwhm: float, color: Floats, peak: Floats) -> Shapes:
        star, model = second_and_fourth(self.images, fwhm), second_and_fourth(self.models, fwhm)
        return Shapes(row, *star[:3], *model[:3], self.chi2, used, *star[3:], *model[3:], color, peak)


def compare(stars: Stars, amplitudes: Floats, components: Floats) -> Comparison:
    """Draw each star's model, a sum of the components, at the position of its match, and fit its flux."""
    oversampling = components.shape[-1] // stars.pixels.shape[-1]
    models = shift_sums(amplitudes, components, stars.dx, stars.dy, oversampling)
    images, (chi2, noise_power) = stars.pixels.copy(), np.empty((2, len(models)))
    _scale_models(images, models, stars.good, stars.flux, stars.photon, chi2, noise_power)
    return Comparison(images, models, chi2, noise_power)


@kernel(unroll=False)
def _scale_models(
    images: Floats, models: Floats, good: Bools, flux: Floats, photon: Floats, chi2: Floats, noise: Floats
) -> None:
    """Scale each model by weighted least squares, and fill the masked pixels of its star from it."""
    for star in range(len(images)):
        image, model, counts = images[star].reshape(-1), models[star].reshape(-1), good[star].reshape(-1)
        own = photon[star] * flux[star]
        image_image = image_model = model_model = variances = pixels = 0.0
        for p in range(len(image)):
            variance = 1 + own * max(model[p], 0)
            weight = counts[p] / variance
            image_image += weight * image[p] * image[p]
            image_model += weight * image[p] * model[p]
            model_model += weight * model[p] * model[p]
            variances += counts[p] * variance
            pixels += counts[p]
        scale = image_model / model_model
        chi2[star] = (image_image - scale * image_model) / max(pixels - 3, 1)  # flux, x and y were fitted
        noise[star] = variances
        for p in range(len(image)):
            model[p] *= scale
            image[p] = image[p] if counts[p] else model[p]
