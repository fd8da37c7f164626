"""The lowest cosines and sines along one axis of a block of stamps: a Fourier transform of a few modes."""

from typing import NamedTuple

import numpy as np

from fpfpipe.stages.centroid.blocks import GROUP, dots, unsigned
from fpfpipe.stages.centroid.transfer import Block
from fpfpipe.stages.jit import inner
from fpfpipe.stages.numerics.arrays import Singles

KINDS = 4  # of symmetry: the cosines and sines of the even harmonics, and of the odd ones


class Waves(NamedTuple):
    """The waves cos(0), sin(0), cos(k x), sin(k x), cos(2 k x), ..., where x is from the stamp's middle."""

    at_pixels: Singles  # (waves, pixels and GROUP zeros)
    folded: Singles  # (the pixels that `transform` folds onto, waves), with GROUP of one kind together


def along(size: int) -> Waves:
    count = size + 1 + -(size + 1) % (KINDS * GROUP)
    angles = np.outer(2 * np.pi * np.arange(count // 2) / size, np.arange(size) - (size - 1) / 2)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(count, size).astype(np.float32)
    period = size if size % 2 else size // 2
    folded = waves[:, : (period + 1) // 2].copy()
    if period % 2:
        folded[:, -1] /= 2  # a pixel on the fold is counted twice
    by_kind = folded.reshape(-1, GROUP, KINDS, folded.shape[1]).swapaxes(1, 2).reshape(count, -1)
    return Waves(np.pad(waves, ((0, 0), (0, GROUP))), np.ascontiguousarray(by_kind.T))


@inner
def transform(waves: Waves, count: int, pixels: Block, folded: Block, sums: Block) -> None:
    """Fill sums[:count] with a line of pixels times each wave.

    Each wave is even or odd about the middle and, if the size is even, about the quarters too. So it needs
    only one of four signed sums of the pixels, which is a quarter of the work.
    """
    length, last, half = len(waves.folded), np.uintp(len(pixels) - 1), np.uintp(len(pixels) // 2)
    if len(pixels) % 2:
        for x in unsigned(0, length):
            folded[0, x] = folded[2, x] = pixels[x] + pixels[last - x]
            folded[1, x] = folded[3, x] = pixels[x] - pixels[last - x]
    else:
        for x in unsigned(0, length):
            far, mirrored = pixels[half + x], pixels[last - half - x]
            even, odd = pixels[x] + pixels[last - x], pixels[x] - pixels[last - x]
            far_even, far_odd = far + mirrored, far - mirrored
            folded[0, x], folded[1, x] = even + far_even, odd + far_odd
            folded[2, x], folded[3, x] = even - far_even, odd - far_odd
    for group in range((count + KINDS * GROUP - 1) // (KINDS * GROUP)):
        first = KINDS * GROUP * group
        for kind in range(KINDS):
            found = dots(waves.folded, first + GROUP * kind, folded[kind], 0, length)
            for i in range(GROUP):
                sums[np.uintp(first + KINDS * i + kind)] = found[i]
