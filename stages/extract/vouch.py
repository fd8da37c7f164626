"""A reference catalogue's word on which detections are stars.

A galaxy that is much smaller than the seeing has a star's size within the noise, yet biases the PSF. Gaia,
with a tenth of the seeing, lists the star and leaves out the galaxy.
"""

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.sky import SkyFrames, Wcs
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.numerics.arrays import Doubles


def pixel_scale(wcs: Wcs | None, bounds: Box) -> float:
    """Arcsec a pixel in the middle of the CCD. Without a WCS it is 1, so that a radius counts in pixels."""
    if wcs is None:
        return 1.0
    at = SkyFrames.about(np.array([bounds.x0 + bounds.x1]) / 2, np.array([bounds.y0 + bounds.y1]) / 2, wcs)
    return float(np.sqrt(np.abs(at.east_x * at.north_y - at.east_y * at.north_x))[0])


def number_by_reference(found: Candidates, reference: Doubles, radius: float) -> NDArray[np.int64]:
    """Each candidate's row among the (n, 2) positions, or a number of its own from n up.

    A row vouches for one candidate only: its nearest, within `radius` pixels.
    """
    from scipy.spatial import KDTree

    number = len(reference) + np.arange(len(found))
    rows = np.flatnonzero(np.isfinite(reference).all(axis=1))
    distance, nearest = KDTree(np.column_stack([found.x, found.y])).query(reference[rows])
    close = np.argsort(distance, kind="stable")[: np.count_nonzero(distance <= radius)]
    vouched, first = np.unique(nearest[close], return_index=True)
    number[vouched] = rows[close[first]]
    return number
