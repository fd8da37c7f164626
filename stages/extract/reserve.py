"""Choose the PSF stars that are held out of the fit, spread over the CCD and over brightness."""

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Doubles, Floats

MIN_STARS = 10  # with fewer, the model needs them all
GOLDEN = (5**0.5 - 1) / 2


def reserve(x: Doubles, y: Doubles, snr: Floats, share: float) -> Bools:
    """Split the stars into groups of near neighbours, and take one from each, of a rank that rotates."""
    reserved = np.zeros(len(x), bool)
    count = round(share * len(x))
    if len(x) < MIN_STARS or count == 0:
        return reserved
    # Walk the CCD in bands, there and back, that are about as tall as a group is wide.
    n_bands = max(1, round(np.sqrt(count * (np.ptp(y) + 1) / (np.ptp(x) + 1))))
    band = np.argsort(np.argsort(y, kind="stable")) * n_bands // len(x)
    walk = np.lexsort((np.where(band % 2, -x, x), band))
    group = np.arange(len(x)) * count // len(x)
    by_brightness = walk[np.lexsort((snr[walk], group))]
    sizes = np.bincount(group)
    rank = ((0.5 + GOLDEN * np.arange(count)) % 1 * sizes).astype(int)
    reserved[by_brightness[np.cumsum(sizes) - sizes + rank]] = True
    return reserved
