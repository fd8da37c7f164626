"""Mask the cosmic rays and the neighbours in each stamp: the light that the template cannot explain."""

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.extract.cutouts import Cutouts
from fpfpipe.stages.extract.frame import COSMIC_RAY, NEIGHBOUR, SATURATED
from fpfpipe.stages.extract.template import Template, cubic_taps
from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Bools, Floats, Singles

# In units of the noise, a mask starts at the first figure and spreads down to the second.
RAY_SEED, RAY_EDGE = 5.0, 2.5
NEIGHBOUR_SEED, NEIGHBOUR_EDGE = 4.0, 1.25  # after smoothing
RAY_SHARPNESS = 0.5  # the pixels beside a hit hold less than this share of what they would beside a star


def mask_neighbours_and_rays(cutouts: Cutouts, template: Template, psf_star: Bools) -> None:
    """Add the COSMIC_RAY and NEIGHBOUR bits to the masks."""
    stars = cutouts.stars
    shoulder = RAY_SHARPNESS * float(np.percentile(stars.shoulder[psf_star], 5))
    margin = len(template.smoothing) // 2
    shapes = _flatten(np.stack([template.profile, template.allowance]), margin)
    inside = _flatten(np.ones((1, cutouts.size, cutouts.size)), margin)[0] > 0
    # Scratch: the flags of the margin, which stay as they are, stop a mask from spreading into it.
    flags = np.where(inside, 0, NEIGHBOUR).astype(np.uint8)
    planes, queue = np.zeros((5, len(flags)), np.float32), np.empty(len(flags), np.int64)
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
    """Give each image a margin of zeros, and lay its rows end to end, as `_correlate` wants them."""
    size = images.shape[-1]
    padded = np.zeros((len(images), size + 2 * margin, size + 2 * margin), np.float32)
    padded[:, margin:-margin, margin:-margin] = images
    return padded.reshape(len(images), -1)


@kernel()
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
    model, allowance, excess, smooth, work = planes[0], planes[1], planes[2], planes[3], planes[4]
    size, margin = images.shape[1], len(smoothing) // 2
    width = size + 2 * margin

    for k in range(len(images)):
        for j in range(size):
            start = (j + margin) * width + margin
            _copy(images[k, j], excess[start:])
            _copy(masks[k, j], flags[start:])
        for plane in range(len(shapes)):  # the model and the allowance
            _correlate(shapes[plane], width, shifts[0, k], shifts[1, k], work, planes[plane])
        flux, scale, allowed = scales[k, 0], scales[k, 1], scales[k, 2]
        for i in range(len(flags)):
            model[i] *= flux
            allowance[i] = allowed * abs(allowance[i])
        for i in range(len(flags)):
            excess[i] = scale * excess[i] - model[i] if flags[i] & ~SATURATED == 0 else np.float32(0)

        _mask_rays(excess, model, allowance, width, shoulder, flags, queue)
        _correlate(excess, width, smoothing, smoothing, work, smooth)
        _mask_neighbours(smooth, allowance, width, smooth_noise, flags, queue)
        for j in range(size):
            start = (j + margin) * width + margin
            _copy(flags[start : start + size], masks[k, j])


@inner
def _correlate(
    image: Singles,
    width: int,
    x_taps: Singles,
    y_taps: Singles,
    work: Singles,
    out: Singles,
) -> None:
    """A separable filter on a flattened image. Its loops are long enough to vectorise, as rows are not."""
    for source, stride, taps, target in ((image, width, y_taps, work), (work, np.int64(1), x_taps, out)):
        for i in range(len(target)):
            target[i] = 0
        reach = len(taps) // 2 * stride
        inside = target[reach:-reach]
        for tap in range(len(taps)):
            shifted, weight = source[tap * stride :], taps[tap]
            for i in range(len(inside)):
                inside[i] += weight * shifted[i]


@inner
def _copy(source: NDArray, target: NDArray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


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
        # Unsmoothed, a star departs further from the template.
        if value < np.float32(RAY_SEED) or value < RAY_SEED + 0.5 * model[i] + 2 * allowance[i]:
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
    waiting, seed = 0, np.float32(NEIGHBOUR_SEED * noise)
    for i in range(len(smooth)):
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
