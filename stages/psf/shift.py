"""Move many stamps, each by its own fraction of a pixel: `resample.render`, at the pace of the processor."""

import math

import numpy as np

from fpfpipe.stages.jit import kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats, Singles, aligned_zeros
from fpfpipe.stages.numerics.filters import copy_rows, correlate
from fpfpipe.stages.psf.drawing import fill_weights
from fpfpipe.stages.psf.resample import REACH, render


def shift(images: Floats, dx: Floats, dy: Floats, oversampling: int = 1) -> Singles:
    """Stamps with the origins of the n images at (dx, dy) from their middle pixels."""
    images, size = np.require(images, np.float32, ["C", "W"]), images.shape[-1] // oversampling
    shifts = np.array([dx, dy], float)
    farthest = np.abs(shifts).max(initial=0)
    if oversampling > 1 or not farthest < size:
        return render(images, dx, dy, size, oversampling)
    margin, stamps = REACH + math.ceil(farthest), np.empty_like(images)
    work = aligned_zeros(3, 16 * math.ceil((size + 2 * margin) ** 2 / 16), dtype=np.float32)
    _shift_each(images, shifts, margin, work, np.empty(2 * REACH), np.empty(2 * REACH, np.float32), stamps)
    return stamps


@kernel()
def _shift_each(
    images: Singles,
    shifts: Doubles,
    margin: int,
    work: Singles,
    weights: Doubles,
    taps: Singles,
    stamps: Singles,
) -> None:
    """Along y and then along x, each time from a copy that has a margin of zeros along that axis."""
    size = images.shape[1]
    for star in range(len(images)):
        source = images[star].reshape(-1)
        for axis in range(1, -1, -1):
            padded, moved = work[axis], work[2]
            step, width = (size, size) if axis else (1, size + margin)
            copy_rows(source, size, padded[margin * step :], width, size)
            nearest = math.floor(0.5 - shifts[axis, star])
            lowest = (-shifts[axis, star] >= nearest) - REACH
            fill_weights(lowest, -shifts[axis, star] - nearest, weights)
            for tap in range(len(taps)):
                taps[tap] = weights[tap]
            correlate(
                padded[(margin + nearest + lowest) * step :], step, taps, moved[: (size - 1) * width + size]
            )
            source = moved
        copy_rows(source, size + margin, stamps[star].reshape(-1), size, size)
