"""Mask the cosmic rays and the neighbours in each stamp: the light that the template cannot explain."""

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.extract.cutouts import Cutouts
from fpfpipe.stages.extract.frame import COSMIC_RAY, NEIGHBOUR, SATURATED
from fpfpipe.stages.extract.template import Template, cubic_taps
from fpfpipe.stages.jit import disjoint, inner, kernel
from fpfpipe.stages.numerics.arrays import Bools, Floats, Singles
from fpfpipe.stages.numerics.filters import copy_rows, correlate
from fpfpipe.stages.numerics.robust import quantile

# In units of the noise, a mask starts at the first figure and spreads down to the second.
RAY_SEED, RAY_EDGE = 5.0, 2.5
NEIGHBOUR_SEED, NEIGHBOUR_EDGE = 4.0, 1.25  # after smoothing
RAY_SHARPNESS = 0.5  # the pixels beside a hit hold less than this share of what they would beside a star


def mask_neighbours_and_rays(cutouts: Cutouts, template: Template, psf_star: Bools) -> None:
    """Add the COSMIC_RAY and NEIGHBOUR bits to the masks."""
    stars = cutouts.stars
    shoulder = RAY_SHARPNESS * quantile(stars.shoulder[psf_star], 0.05)
    margin = len(template.smoothing) // 2  # 2 or more, as the cubic's taps need
    shapes = _flatten(np.stack([template.profile, template.allowance]), margin)
    inside = _flatten(np.ones((1, cutouts.size, cutouts.size)), margin)[0] > 0
    # Scratch: the flags of the margin, which stay as they are, stop a mask from spreading into it.
    flags = np.where(inside, 0, NEIGHBOUR).astype(np.uint8)
    planes, queue = np.zeros((6, len(flags)), np.float32), np.empty(len(flags), np.int64)
    flux = stars.flux.clip(0)
    scales = np.column_stack([flux, np.ones(len(stars)), flux * template.widening]) / stars.sigma[:, None]
    _mask_all(
        cutouts.image,
        cutouts.mask,
        scales.astype(np.float32),
        cubic_taps(cutouts.offsets.T),
        shapes,
        template.smoothing,
        template.noise,
        shoulder,
        (planes, flags, queue),
    )


def _flatten(images: Floats, margin: int) -> Singles:
    """Give each image a margin of zeros, and lay its rows end to end, as `correlate` wants them."""
    size = images.shape[-1]
    padded = np.zeros((len(images), size + 2 * margin, size + 2 * margin), np.float32)
    padded[:, margin:-margin, margin:-margin] = images
    return padded.reshape(len(images), -1)


@kernel(unroll=False)
def _mask_all(
    images: Singles,
    masks: NDArray[np.uint8],
    scales: Singles,
    shifts: Singles,
    shapes: Singles,
    smoothing: Singles,
    smooth_noise: float,
    shoulder: float,
    scratch: tuple[Singles, NDArray[np.uint8], NDArray[np.int64]],
) -> None:
    """Each stamp in turn is flattened with a margin, in units of its noise."""
    planes, flags, queue = scratch
    model, allowance, excess, smooth = planes[0], planes[1], planes[2], planes[3]
    size, margin = images.shape[1], len(smoothing) // 2
    width = size + 2 * margin
    corner = margin * width + margin

    for k in range(len(images)):
        flux, scale, allowed = scales[k, 0], scales[k, 1], scales[k, 2]
        for plane in range(len(shapes)):  # the model and the allowance
            _filter(shapes[plane], width, shifts[0, k], shifts[1, k], planes[4], planes[plane])
        copy_rows(images[k].reshape(-1), size, excess[corner:], width, size)
        copy_rows(masks[k].reshape(-1), size, flags[corner:], width, size)
        if _take_off_model(flags, flux, scale, allowed, model, allowance, excess):
            _mask_rays(excess, model, allowance, width, shoulder, flags, queue)
        _filter(excess, width, smoothing, smoothing, planes[5], smooth)
        _mask_neighbours(smooth, allowance, width, smooth_noise, flags, queue)
        copy_rows(flags[corner:], width, masks[k].reshape(-1), size, size)


@inner
def _filter(
    image: Singles, width: int, x_taps: Singles, y_taps: Singles, work: Singles, out: Singles
) -> None:
    """A separable filter on a flattened image. The ends of `work` and `out` are left as they are."""
    reach = len(x_taps) // 2
    correlate(image, width, y_taps, work[reach * width : -reach * width])
    correlate(work, 1, x_taps, out[reach:-reach])


@disjoint
def _take_off_model(
    flags: NDArray[np.uint8],
    flux: np.float32,
    scale: np.float32,
    allowed: np.float32,
    model: Singles,
    allowance: Singles,
    excess: Singles,
) -> bool:
    """Scale all three to the star and its noise. Return whether any pixel may be a cosmic ray's."""
    any_high = False
    for i in range(len(flags)):
        model[i] *= flux
        allowance[i] = allowed * abs(allowance[i])
        excess[i] = (scale * excess[i] - model[i]) * np.float32(flags[i] & ~SATURATED == 0)
        any_high |= _is_high(excess[i], model[i], allowance[i])
    return any_high


@inner
def _is_high(excess: np.float32, model: np.float32, allowance: np.float32) -> bool:
    """Unsmoothed, a star departs further from the template."""
    return bool(
        excess >= np.float32(RAY_SEED) + max(np.float32(0.5) * model + allowance + allowance, np.float32(0))
    )


@inner
def _mask_rays(
    excess: Singles,
    model: Singles,
    allowance: Singles,
    width: int,
    shoulder: float,
    flags: NDArray[np.uint8],
    queue: NDArray[np.int64],
) -> None:
    """Mask the pixels that are sharper than any star, and take them out of `excess`."""
    hits = 0
    for i in range(len(excess)):
        value = excess[i]
        if not _is_high(value, model[i], allowance[i]):
            continue
        along_x = _beside(excess[i - 1], excess[i + 1])
        along_y = _beside(excess[i - width], excess[i + width])
        if min(along_x, along_y) < shoulder * value:
            queue[hits] = i
            hits += 1
    for hit in range(hits):
        for row in range(queue[hit] - width, queue[hit] + width + 1, width):
            for i in range(row - 1, row + 2):
                if excess[i] > RAY_EDGE + allowance[i]:
                    flags[i] |= COSMIC_RAY
                    excess[i] = 0


@inner
def _beside(before: float, after: float) -> float:
    """The mean of the pixels on either side; inf if one is missing, since a neighbour may lie beyond it."""
    return (before + after) / 2 if before != 0 and after != 0 else np.inf


@inner
def _mask_neighbours(
    smooth: Singles,
    allowance: Singles,
    width: int,
    noise: float,
    flags: NDArray[np.uint8],
    queue: NDArray[np.int64],
) -> None:
    """Flood outwards from each significant excess."""
    waiting, seed, any_seed = 0, np.float32(NEIGHBOUR_SEED * noise), False
    for i in range(len(smooth)):  # this loop vectorises, and for many stars spares the next
        any_seed |= smooth[i] > seed + allowance[i]
    for i in range(len(smooth) if any_seed else 0):
        if smooth[i] > seed + allowance[i] and not flags[i] & NEIGHBOUR:
            flags[i] |= NEIGHBOUR
            queue[waiting] = i
            waiting += 1
    while waiting:
        waiting -= 1
        centre = queue[waiting]
        for i in (centre - width, centre - 1, centre + 1, centre + width):
            if not flags[i] & NEIGHBOUR and smooth[i] > NEIGHBOUR_EDGE * noise + allowance[i] / 2:
                flags[i] |= NEIGHBOUR
                queue[waiting] = i
                waiting += 1
