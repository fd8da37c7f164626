"""Pooled FPF: a star's precise core, plus the offset to its centroid that all the stars of a detector show.

docs/method.md has the equations, and `pooled_reference` the same in plain numpy.
"""

from dataclasses import dataclass, fields

import numpy as np

from fpfpipe.stages.centroid import blocks
from fpfpipe.stages.centroid.apertures import apertures_for
from fpfpipe.stages.centroid.batch import FALLBACK, NEIGHBOUR, NO_STAR, UNLIKE, Batch, Flags
from fpfpipe.stages.centroid.fpf import fpf3
from fpfpipe.stages.centroid.offsets import FEWEST_TRAINING, fit_offsets
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.numerics.arrays import Singles
from fpfpipe.stages.numerics.robust import median

FAINTEST_TRAINING = 10.0  # SNR; below it the flux that divides a moment is too noisy


@dataclass(frozen=True)
class Offsets:
    """What the stars of a detector show together."""

    cores: Singles  # (n, 4 or more): x, y and their variances
    fill_errors: Singles  # how far the error of inpainting would move those
    offsets: Singles  # (n, 4): from core to centroid, and the variances
    flags: Flags  # the batch's, with UNLIKE, NEIGHBOUR, and FALLBACK where there is no position


def pooled(batch: Batch) -> Centroids:
    learned = learn_offsets(batch)
    if learned is None:
        return _fall_back(batch)
    result = batch.centroids(learned.cores[:, :4] + learned.offsets, learned.fill_errors)
    if learned.flags.any():
        flags = np.where(batch.flags == NO_STAR, 0, learned.flags)
        flags[flags & FALLBACK != 0] = FALLBACK
        result.flags[:] |= flags & NEIGHBOUR
        if len(rows := np.flatnonzero(flags & (UNLIKE | FALLBACK))):
            own = _fall_back(batch[rows])
            own.flags[:] |= flags[rows] & UNLIKE
            for column in fields(result):
                getattr(result, column.name)[rows] = getattr(own, column.name)
    return result


def learn_offsets(batch: Batch) -> Offsets | None:
    """None when too few stars are fit to learn from."""
    flags = batch.flags.copy()
    flags[~np.isfinite(batch.positions[:, 0] + batch.positions[:, 1])] |= FALLBACK
    training = batch.training & (flags == 0) & (batch.table[:, blocks.SNR] > FAINTEST_TRAINING)
    if np.count_nonzero(training) < FEWEST_TRAINING:
        return None
    width, room = median(batch.table.T[[blocks.WIDTH, blocks.ROOM]], training).tolist()
    windows = apertures_for(width, room, batch.stamps.shape[1:])
    cores, fill_errors = batch.measure(windows.measure)
    offsets = np.empty((len(flags), 4), np.float32)
    is_fitted = fit_offsets(
        windows,
        batch.table,
        cores,
        fill_errors,
        np.array(batch.positions, order="C"),
        training,
        flags,
        offsets,
    )
    return Offsets(cores, fill_errors, offsets, flags) if is_fitted else None


def _fall_back(batch: Batch) -> Centroids:
    own = fpf3(batch)
    own.flags[own.flags != NO_STAR] |= FALLBACK
    return own
