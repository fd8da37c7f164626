"""Judge a finished model."""

import numpy as np

from fpfpipe.stages.numerics.arrays import Bools, Floats
from fpfpipe.stages.numerics.robust import median
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.stages.psf.moments import size_and_shape
from fpfpipe.stages.psf.shapes import Shapes
from fpfpipe.stages.psf.shift import shift

# A reserved star votes against the model if it misses by more than both of these.
TOLERATED_MISS = 0.05  # in dT/T or in e: several times a survey's usual scatter
SIGNIFICANT_MISS = 3.0  # σ of the star's own noise
FEWEST_RESERVED = 3  # fewer could be doubles by chance
# A few bright stars hold most of the votes, so a bare majority is often chance. It must exceed a half by so
# many σ of a vote by coin, or else reach the second figure.
CLEAR_MAJORITY, LARGEST_MAJORITY = 1.5, 0.75

GRID = 5  # positions along each side of the CCD, corners included
SIZE_RANGE = 2.5  # in T, either way from the median
MOST_ELLIPTICITY = 0.4  # away from the median
DEEPEST_HOLE = 0.1  # of the peak


def fails_reserved(shapes: Shapes, reserved: Bools, shape_variance: Floats) -> bool:
    """Whether the typical reserved star differs from the model. The last two are by row of `shapes`."""
    misses = [
        1 - shapes.model_t / shapes.star_t,
        shapes.star_e1 - shapes.model_e1,
        shapes.star_e2 - shapes.model_e2,
    ]
    noise = 2 * np.sqrt(shape_variance)  # T and e are twice log size and shear
    failed = ~(np.abs(misses).max(axis=0) < np.maximum(TOLERATED_MISS, SIGNIFICANT_MISS * noise))
    # Faint stars can never fail, and must not outvote those that can.
    votes = (reserved & np.isfinite(shapes.star_t)) / (noise**2 + (TOLERATED_MISS / SIGNIFICANT_MISS) ** 2)
    if np.count_nonzero(votes) < FEWEST_RESERVED:
        return False
    votes /= votes.sum()
    return bool(votes @ failed > min(0.5 + CLEAR_MAJORITY * np.linalg.norm(votes) / 2, LARGEST_MAJORITY))


def starlike_everywhere(model: PsfModel, fwhm: float) -> bool:
    """Whether the model has a positive peak, and no wild size or shape, all over the CCD."""
    u, v = np.indices((GRID, GRID)).reshape(2, -1) * (2 / (GRID - 1)) - 1
    dx, dy = -model.origin.at(u, v).T
    stamps = shift(model.image.at(u, v, np.float32), dx, dy, model.oversampling)
    t, e1, e2 = size_and_shape(stamps, fwhm)
    return bool(
        np.all(np.abs(np.log(t / median(t))) < np.log(SIZE_RANGE))
        and np.all(np.hypot(e1 - median(e1), e2 - median(e2)) < MOST_ELLIPTICITY)
        and np.all(stamps.min(axis=(1, 2)) > -DEEPEST_HOLE * stamps.max(axis=(1, 2)))
    )
