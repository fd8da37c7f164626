"""Improve the profile from the brighter stars, once their neighbours are taken out."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from fpfpipe.stages.extract.profile import PointSources, Profile
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms
from fpfpipe.stages.numerics.robust import median, scatter

REACH_FWHM, REACH_PIXELS = 4.0, 14.0  # at least: the part of each star that can depart from a Moffat
FEWEST_STARS = 3
STARS_PER_TERM = 8  # of the polynomials of size and shear
TOLERANCE = 0.02  # of its own light: no brighter star is trusted further
UNLIKE = 0.3  # in log size and shear: so different a source is a hit, a galaxy or a blend
CLIP, LEAST_SCATTER = 3.0, 0.005
SHAPE, WINGS = slice(3, 6), slice(6, 8)  # among the modes
WING_LIMITS, HALO_PRIOR = np.array([[1 / 30, 1 / 1.8], [0.0, 0.5]]), 0.1  # of 1 / β and of the halo
LARGEST_STEP = np.array([0.15, 0.03])  # in those two, within which the profile is nearly linear
SMOOTHING = 0.15  # FWHM: the σ of the kernel that turns the stars' residuals into a table
SIGNIFICANCE = 2.5  # a change to the table counts from this many times its noise
NUDGE = 0.03  # for derivatives


def reach(profile: Profile) -> int:
    return math.ceil(max(REACH_FWHM * profile.fwhm, REACH_PIXELS))


def learn_profile(
    profile: Profile,
    stars: PointSources,
    corner: tuple[NDArray[np.int64], NDArray[np.int64]],
    residuals: Singles,
    weights: Singles,
    terms: Doubles,
    sky_order: int,
) -> tuple[Profile, Doubles] | None:
    """A better profile, and the change to the polynomials of size and shear, (terms, 3); or None.

    `residuals` and their `weights` are squares that start at each star's `corner`. `terms` is (n, terms).
    Each star has a polynomial of `sky_order` under it.
    """
    n, size = residuals.shape[:2]
    v, u = np.indices((size, size)).reshape(2, -1) / (size // 2) - 1
    sky = polynomial_terms(u, v, sky_order).astype(np.float32)
    modes = profile_modes(profile, stars, corner, size).reshape(n, -1, size * size)
    modes = np.concatenate([modes, np.broadcast_to(sky, (n, *sky.shape))], axis=1)
    left = residuals.reshape(n, -1)
    # Between a star's light and its peak, since rings and spikes make its outskirts the least like a Moffat.
    light2 = abs(modes[:, 0]) * modes[:, 0].max(axis=1, keepdims=True)
    weight = weights.reshape(n, -1) / (1 + weights.reshape(n, -1) * TOLERANCE**2 * light2)
    plain = np.delete(modes, WINGS, axis=1)
    amounts, _, remainders = _solve(plain, left, weight)
    # A hit or a source that was not found may lie beside the star.
    typical = np.maximum(scatter(remainders * np.sqrt(weight)), 1)[:, None]
    weight /= 1 + weight * remainders**2 / ((2 * CLIP * typical) ** 2 + weight * 0.2**2 * light2)
    weight /= typical**2

    kept = np.all(abs(amounts[:, SHAPE]) < UNLIKE, axis=1) & (abs(amounts[:, 0]) < 0.5)
    if np.count_nonzero(kept) < FEWEST_STARS:
        return None
    # The wings are nearly the same everywhere, and one star says little of them, so all share them.
    amounts, covariance, _ = _solve(modes, left, weight)
    wings = np.array([1 / profile.beta, profile.halo])
    step = _shared_wings(wings, amounts[kept, WINGS], covariance[kept, WINGS, WINGS])
    left = left - np.tensordot(step.astype(np.float32), modes[:, WINGS], (0, 1))
    amounts, covariance, remainders = _solve(plain, left, weight)
    change, kept = _fit_field(terms, amounts[:, SHAPE], np.einsum("nii->ni", covariance)[:, SHAPE], kept)
    correction = profile.correction + stack_remainders(
        profile, stars[kept], (corner[0][kept], corner[1][kept]), remainders[kept], weight[kept]
    )
    inverse_beta, halo = (wings + step).tolist()
    return replace(profile, beta=1 / inverse_beta, halo=halo, correction=correction), change


def _shared_wings(wings: Doubles, steps: Doubles, covariance: Doubles) -> Doubles:
    """The step in 1 / β and the halo that suits the stars' own, and keeps within WING_LIMITS."""
    precision, step = np.linalg.inv(covariance), median(steps, axis=0)
    low, high = (WING_LIMITS - wings[:, None]).T.clip(-LARGEST_STEP, LARGEST_STEP)
    for _ in range(3):
        chi2 = np.einsum("ni,nij,nj->n", steps - step, precision, steps - step)
        weighted = precision / (1 + chi2 / (CLIP**2 * max(median(chi2), 1)))[:, None, None]
        normal = weighted.sum(axis=0) + np.diag([0, HALO_PRIOR**-2])
        pull = np.einsum("nij,nj->i", weighted, steps) - [0, wings[1] * HALO_PRIOR**-2]
        # Within limits, the best is the free solution, or lies where one of the two is at its limit.
        trials = [np.linalg.solve(normal, pull)]
        for fixed, free in ((0, 1), (1, 0)):
            for limit in (low[fixed], high[fixed]):
                trials.append(np.full(2, limit))
                trials[-1][free] = (pull[free] - normal[free, fixed] * limit) / normal[free, free]
        step = min(
            (each.clip(low, high) for each in trials), key=lambda each: each @ (normal @ each - 2 * pull)
        )
    return np.asarray(step)


def profile_modes(
    profile: Profile, stars: PointSources, corner: tuple[NDArray[np.int64], NDArray[np.int64]], size: int
) -> Singles:
    """(n, 8, size, size): each star, and its slopes by x, y, log size, g1, g2, 1 / β and the halo."""
    stars = replace(stars, reach=np.full(len(stars), float(size)))
    light = profile.draw_each(stars, *corner, size)
    nudged = [replace(stars, x=stars.x + NUDGE), replace(stars, y=stars.y + NUDGE)]
    nudged += [replace(stars, shape=stars.shape + step) for step in NUDGE * np.eye(3)]
    images = [profile.draw_each(each, *corner, size) for each in nudged]
    images.append(replace(profile, beta=1 / (1 / profile.beta + NUDGE)).draw_each(stars, *corner, size))
    images.append(replace(profile, halo=profile.halo + NUDGE).draw_each(stars, *corner, size))
    return np.stack([light, *((image - light) / np.float32(NUDGE) for image in images)], axis=1)


def _solve(modes: Singles, left: Singles, weight: Singles) -> tuple[Doubles, Doubles, Singles]:
    """Each star's amounts of the modes, their covariance, and what they leave."""
    weighted = modes * np.sqrt(weight)[:, None]
    scale = np.maximum(np.linalg.norm(weighted, axis=2), 1e-20)
    weighted /= scale[:, :, None]
    covariance = np.linalg.inv((weighted @ weighted.mT).astype(float) + 1e-5 * np.eye(modes.shape[1]))
    amounts = (covariance @ (weighted @ (left * np.sqrt(weight))[:, :, None]))[:, :, 0] / scale
    remainders = left - (amounts[:, None].astype(np.float32) @ modes)[:, 0]
    return amounts, covariance / scale[:, :, None] / scale[:, None], remainders


def _fit_field(terms: Doubles, values: Doubles, variances: Doubles, kept: Bools) -> tuple[Doubles, Bools]:
    """A polynomial for each column, and the stars that agree with them."""
    order = max(each for each in range(3) if each == 0 or count_terms(each) * STARS_PER_TERM <= kept.sum())
    change, usable = np.zeros((terms.shape[1], values.shape[1])), kept
    change[0] = median(values[kept], axis=0)
    for _ in range(3):
        misses = values - terms @ change
        spread = np.maximum(scatter(misses[kept], axis=0), LEAST_SCATTER)
        kept = usable & np.all(misses**2 < CLIP**2 * (spread**2 + variances), axis=1)
        design = terms[kept, : count_terms(order)]
        weights = 1 / ((variances + spread**2 / 4) * (1 + (misses / (CLIP * spread)) ** 2))[kept]
        for column, weight in enumerate(weights.T):
            prior = np.diag([1e-9] + [1 / 0.1**2] * (design.shape[1] - 1))
            normal = (design.T * weight) @ design + prior
            change[: design.shape[1], column] = np.linalg.solve(
                normal, design.T @ (weight * values[kept, column])
            )
    return change, kept


def stack_remainders(
    profile: Profile,
    stars: PointSources,
    corner: tuple[NDArray[np.int64], NDArray[np.int64]],
    remainders: Singles,
    weight: Singles,
) -> Singles:
    """The stars' mean remainder at unit flux, on the table's grid, where it stands above its noise."""
    size, step = math.isqrt(remainders.shape[1]), profile.step
    half = reach(profile) * step
    row, column = np.indices((size, size)).reshape(2, 1, -1)
    dx, dy = column + (corner[0] - stars.x)[:, None], row + (corner[1] - stars.y)[:, None]
    xx, xy, yy = stars.rows()[:, 4:, None].transpose(1, 0, 2)
    i, j = (np.rint(step * each).astype(np.int64) + half for each in (xx * dx + xy * dy, xy * dx + yy * dy))
    side = 2 * half + 1
    inside = (i >= 0) & (i < side) & (j >= 0) & (j < side)
    flux = stars.flux[:, None] * (xx * yy - xy * xy)
    # No star may weigh much more than the tenth brightest, or its own neighbours would enter the table.
    weight = weight * np.minimum(np.sort(flux, axis=0)[-min(10, len(flux))] / flux, 1) ** 2
    sigma = SMOOTHING * profile.fwhm * step

    def smoothed(values: Doubles, width: float) -> Doubles:
        sums = np.bincount((j * side + i)[inside], values[inside], side * side).reshape(side, side)
        return gaussian_filter(sums, width, mode="constant", truncate=3)

    total = np.maximum(smoothed(weight * flux**2, sigma), 1e-100)
    mean = smoothed(weight * flux * remainders, sigma) / total
    # From the stars' own scatter, so that what only one of them shows is noise.
    noise2 = smoothed((weight * flux * remainders) ** 2, sigma / 2**0.5) / (4 * np.pi * sigma**2) / total**2
    mean *= np.clip(1 - SIGNIFICANCE**2 * noise2 / np.maximum(mean**2, 1e-300), 0, 1)
    mean *= np.clip(4 - 4 * np.hypot(*np.indices(mean.shape) - half) / half, 0, 1)
    return np.pad(mean, len(profile.table) // 2 - half).astype(np.float32)
