"""The lowest cosines and sines along one axis of a block of stamps: a Fourier transform of a few modes."""

from typing import NamedTuple

import numpy as np

from fpfpipe.stages.centroid.blocks import GROUP, dots
from fpfpipe.stages.centroid.lanes import Block, spread
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.arrays import Singles

KINDS = 4  # of symmetry: the cosines and sines of the even harmonics, and of the odd ones


class Waves(NamedTuple):
    """The waves cos(0), sin(0), cos(k x), sin(k x), cos(2 k x), ..., where x is from the stamp's middle."""

    at_pixels: Singles  # (pixels and some zeros, waves)
    folded: Singles  # (waves, the pixels that `transform` folds onto), with GROUP of one kind together


def along(size: int) -> Waves:
    count = size + 1 + -(size + 1) % (KINDS * GROUP)
    angles = np.outer(2 * np.pi * np.arange(count // 2) / size, np.arange(size) - (size - 1) / 2)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(count, size).astype(np.float32)
    period = size if size % 2 else size // 2
    folded = waves[:, : (period + 1) // 2].copy()
    if period % 2:
        folded[:, -1] /= 2  # a pixel on the fold is counted twice
    by_kind = folded.reshape(-1, GROUP, KINDS, folded.shape[1]).swapaxes(1, 2).reshape(count, -1)
    return Waves(np.ascontiguousarray(np.pad(waves.T, ((0, GROUP), (0, 0)))), np.ascontiguousarray(by_kind))


@inner
def transform(waves: Waves, count: int, block: Block, row: int, folded: Block, sums: Block) -> None:
    """sums[:count, row] is the row of the block times each wave.

    Each wave is even or odd about the middle and, if the size is even, about the quarters too. So it needs
    only one of four signed sums of the pixels, which is a quarter of the work.
    """
    size, length = len(waves.at_pixels) - GROUP, waves.folded.shape[1]
    for x in range(length):
        left, right = block[row, x], block[row, max(size - 1 - x, 0)]
        opposite = mirrored = spread(0)
        if size % 2 == 0:
            opposite, mirrored = block[row, size // 2 + x], block[row, max(size // 2 - 1 - x, 0)]
        even, odd, far_even, far_odd = left + right, left - right, opposite + mirrored, opposite - mirrored
        folded[0, x], folded[1, x] = even + far_even, odd + far_odd
        folded[2, x], folded[3, x] = even - far_even, odd - far_odd
    for group in range((count + KINDS * GROUP - 1) // (KINDS * GROUP)):
        first = KINDS * GROUP * group
        for kind in range(KINDS):
            found = dots(waves.folded, first + GROUP * kind, folded, kind, 0, length)
            for i in range(GROUP):
                sums[first + KINDS * i + kind, row] = found[i]
