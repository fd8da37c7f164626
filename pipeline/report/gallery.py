"""A few stars, each beside its model and the residual."""

import io
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.image import imsave
from numpy.typing import NDArray

from fpfpipe.errors import StoreError
from fpfpipe.report.canvas import GREY, Picture
from fpfpipe.report.field import Field
from fpfpipe.report.stars import Stars, ccds_of
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.store.models import read_model
from fpfpipe.store.records import CENTROIDS
from fpfpipe.store.root import Store
from fpfpipe.store.stamps import read_stars
from fpfpipe.store.tables import read_table

log = logging.getLogger("fpfpipe")

RESIDUAL_SIGMA = 4  # the end of a residual's colour scale

_TYPICAL_STARS = 8
_SOFTENING = 0.01  # of the peak: the stretch is linear below this and logarithmic above, to show the wings


@dataclass(frozen=True)
class Portrait:
    """One star of the gallery."""

    visit: str
    detector: str
    x: float
    y: float
    snr: float
    chi2: float
    reserved: bool
    pictures: dict[str, Picture]  # star, model and residual


def gallery(field: Field) -> tuple[list[Portrait], list[Portrait]]:
    """Typical stars from bright to faint, reserved ones if there are enough; and those that fit worst."""
    sample, worst = field.stars.rows, field.worst.rows
    if sample is None or worst is None:
        return [], []
    if np.count_nonzero(sample.reserved) >= _TYPICAL_STARS:
        sample = sample[sample.reserved]
    # By rank, with most from the bright end: a faint star's residual shows nothing but noise.
    spare = len(sample) - _TYPICAL_STARS
    ranks = np.linspace(0, 0.9, _TYPICAL_STARS) ** 2 * spare + np.arange(_TYPICAL_STARS)
    order = np.argsort(-sample.snr)
    typical = sample[order[ranks.astype(int)] if spare > 0 else order]
    has_others = field.stars.seen > _TYPICAL_STARS
    return _portraits(field.store, typical), _portraits(field.store, worst) if has_others else []


def _portraits(store: Store, stars: Stars) -> list[Portrait]:
    portraits = []
    for row in range(len(stars)):
        try:
            portraits.append(_portrait(store, stars[row]))
        except StoreError as error:
            log.warning("A star is left out of the gallery: %s", error)
    return portraits


def _portrait(store: Store, star: Any) -> Portrait:
    record, ccd = ccds_of(store.visit(star.visit))[star.detector]
    hdu = ccd.hdu
    store.require(store.require(record, "stamps"), "psf")
    stamps = read_stars(store.objects, record, hdu).stamps
    table = read_table(store.objects, record, CENTROIDS, hdu)
    row = int(np.argmax(table["star_id"] == star.star_id))
    image, good, x, y = stamps.image[row], stamps.mask[row] == 0, table["x"][row], table["y"][row]

    # The stamp was cut about a rough centre, so the model is drawn larger and cut to the same pixels.
    size = len(image)
    left, bottom = stamps.x0[row] - (round(x) - size), stamps.y0[row] - (round(y) - size)
    psf, flux = read_model(store.objects, record, hdu), float(np.nan_to_num(table["flux"][row]))
    model = psf.draw(x, y, 2 * size, star.color, flux)[bottom:, left:][:size, :size]
    photons = np.nan_to_num(np.maximum(model * flux, 0) / stamps.gain)
    weight = good / (float(stamps.stars.sigma[row]) ** 2 + photons)
    model *= np.sum(weight * model * image) / np.sum(weight * model**2)

    def stretch(values: NDArray[Any]) -> Doubles:
        return 0.08 + 0.92 * np.arcsinh(values / (_SOFTENING * model.max())) / np.arcsinh(1 / _SOFTENING)

    residual = np.where(good, (image - model) * np.sqrt(weight), np.nan)
    pictures = {
        "star": _picture(stretch(image), "magma"),
        "model": _picture(stretch(model), "magma"),
        "residual": _picture(0.5 + residual / (2 * RESIDUAL_SIGMA), "RdBu_r"),
    }
    return Portrait(star.visit, star.detector, x, y, star.snr, star.chi2, bool(star.reserved), pictures)


def _picture(values: NDArray[Any], colours: str) -> Picture:
    """One pixel of the picture for each of the stamp, with y upwards. Values run from 0 to 1."""
    buffer, palette = io.BytesIO(), colormaps[colours].with_extremes(bad=GREY)
    imsave(buffer, values, 0, 1, palette, "png", "lower")
    return Picture.of_png(buffer.getvalue(), *values.shape)
