"""Pooled FPF for clean stars, in plain numpy. A test holds `pooled` to this.

The equations are those of docs/method.md. What `pooled` adds to them is left out: outliers, bad pixels,
photon noise, the stars' scatter about the pattern, and the errors.
"""

import itertools

import numpy as np

from fpfpipe.stages.centroid import wings
from fpfpipe.stages.centroid.apertures import WIDE, Apertures, core_variance, fade
from fpfpipe.stages.centroid.field import EVIDENCE, polynomials
from fpfpipe.stages.centroid.pooled import LESSER_TERMS, RATIO_NOISE, SIZE_NOISE, SIZE_SCATTER
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.stages.numerics.polynomial import count_terms


def pooled(
    stamps: Doubles, positions: Doubles, widths: Doubles, snr: Doubles, apertures: Apertures
) -> Doubles:
    """The centroids, (n, 2), of stamps that have no sky and a noise of one."""
    cores = np.array([_core(stamp, width) for stamp, width in zip(stamps, widths, strict=True)])
    sums = np.array([_moments(stamp, core, apertures) for stamp, core in zip(stamps, cores, strict=True)])
    terms = polynomials(positions, np.ones(len(stamps), bool)).T

    # (P3): the flux in the whole stamp, from the innermost aperture's and a ratio that follows the size.
    sizes = np.log(widths / np.median(widths))[:, None]
    size = _smooth(terms[:, :LESSER_TERMS], sizes, 1 / ((SIZE_NOISE / snr) ** 2 + SIZE_SCATTER**2))[:, 0]
    ratio, weight = sums[:, -1, 0] / sums[:, 0, 0], 1 / (snr**-2 + SIZE_SCATTER**2)
    slope = weight @ (size * (ratio - np.median(ratio))) / (weight @ size**2 + RATIO_NOISE**2)
    flux = sums[:, 0, 0] * (np.median(ratio) + slope * size)

    offsets = sums[:, :, 1:] / flux[:, None, None]  # (star, aperture, axis)
    levelled = apertures.levelling @ offsets  # (P4)
    weight = flux**2 / apertures.inner_sky
    pattern = _smooth(terms, levelled[:, 0], weight)

    # (P6): each ring is a multiple of the pattern, plus one of the pattern times the size.
    size -= np.average(size, weights=weight * np.sum(pattern**2, axis=1))
    design = np.column_stack([pattern.ravel(), (size[:, None] * pattern).ravel()])
    slopes, errors = np.empty((2, 2, len(apertures.gradient) - 1))
    for ring, variance in enumerate(apertures.ring_covariance.diagonal()):
        weighted = design.T * np.repeat(np.minimum(flux**2 / variance, weight), 2)
        covariance = np.linalg.inv(weighted @ design)
        slopes[:, ring] = covariance @ weighted @ (offsets[:, ring + 1] - offsets[:, ring]).ravel()
        errors[:, ring] = np.sqrt(covariance.diagonal())
    constant, by_size = (_wing_gains(apertures, k, slopes[k], errors[k]) for k in range(2))
    gain, wide_gain = 1 + constant[:, None, None] + by_size[:, None, None] * size[:, None]

    rest = levelled[:, WIDE] - wide_gain * pattern
    extra = _smooth(terms[:, :LESSER_TERMS], rest, np.minimum(flux**2 / apertures.wide_sky, weight))
    return cores + gain * pattern + extra  # (P8)


def _core(stamp: Doubles, width: float) -> Doubles:
    """(P1): the point that is the star's mean position under a Gaussian window about that point."""
    pixels = np.indices(stamp.shape)[::-1].reshape(2, -1).T
    core = pixels[stamp.argmax()]
    for _ in range(100):
        light = stamp.ravel() * np.exp(-np.sum((pixels - core) ** 2, axis=1) / (2 * core_variance(width)))
        core = light @ pixels / light.sum()
    return core


def _moments(stamp: Doubles, core: Doubles, apertures: Apertures) -> Doubles:
    """(P2): Σ A I, Σ A I x and Σ A I y about the core, for each aperture A."""
    x, y = np.indices(stamp.shape)[::-1] - core[:, None, None]
    rows = []
    for start, end in apertures.edges:
        light = stamp * fade(np.clip((end - np.abs([x, y])) / (end - start), 0, 1)).prod(axis=0)
        rows.append([light.sum(), np.sum(light * x), np.sum(light * y)])
    return np.array(rows)


def _smooth(terms: Doubles, values: Doubles, weights: Doubles) -> Doubles:
    """(P5): fit orthonormal polynomials to values, (n, axes), and shrink each degree by its noise."""
    root, fit = np.sqrt(weights)[:, None], np.zeros_like(values)
    basis = np.linalg.qr(terms * root).Q
    starts = itertools.takewhile(lambda start: start < terms.shape[1], map(count_terms, itertools.count()))
    for degree in np.split(basis, list(starts), axis=1):
        scores = degree.T @ (values * root)
        kept = 1 - (scores.size + EVIDENCE * np.sqrt(2 * scores.size)) / np.sum(scores**2)
        fit += max(kept, 0) * degree @ scores / root
    return fit


def _wing_gains(apertures: Apertures, k: int, slopes: Doubles, errors: Doubles) -> Doubles:
    """(P7): what the wings add to pattern k in the whole stamp, and in the aperture WIDE."""
    scale, gradient = errors / np.sqrt(apertures.ring_covariance.diagonal()), np.diff(apertures.gradient)
    noise = apertures.ring_covariance * np.outer(scale, scale)
    tilt = np.outer(gradient, gradient) * (wings.STEEP_SKY * errors[-1] / gradient[-1]) ** 2
    mean, spread = wings.PRIOR_MEANS[k], wings.PRIOR_SPREADS[k]
    log_odds, gains = [], []
    for profile, sky in itertools.product(apertures.wings, [0, tilt]):
        bumps = np.diag((wings.ROUGHNESS * mean * profile) ** 2)
        prior, misfit = spread**2 * np.outer(profile, profile) + bumps, slopes - mean * profile
        pull = np.linalg.solve(prior + noise + sky, misfit)
        log_odds.append(-(misfit @ pull + np.linalg.slogdet(prior + noise + sky).logabsdet) / 2)
        whole = mean + spread**2 * profile @ pull + np.sum(bumps @ pull)
        within = np.cumsum(mean * profile + prior @ pull)
        gains.append([whole, (apertures.levelling[WIDE] - apertures.levelling[0])[1:] @ within])
    return np.average(gains, axis=0, weights=np.exp(log_odds - np.max(log_odds)))
