"""Pooled FPF for clean stars, in plain numpy. A test holds `pooled` to this.

The equations are those of docs/method.md. What `pooled` adds to them is left out: outliers, bad pixels,
photon noise, undersampling, the stars' scatter about the pattern, and the errors.
"""

import numpy as np

from fpfpipe.stages.centroid.apertures import Apertures, fade
from fpfpipe.stages.centroid.cores import window_variance
from fpfpipe.stages.centroid.field import EVIDENCE, HIGHEST_DEGREE, STARS_PER_TERM
from fpfpipe.stages.centroid.offsets import MORE_EVIDENCE
from fpfpipe.stages.centroid.wings import GROWTH, Rings, growth
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms, term_degrees


def pooled(stamps: Doubles, positions: Doubles, widths: Doubles, apertures: Apertures) -> Doubles:
    """The centroids, (n, 2), of stamps that have no sky and a noise of one."""
    cores = np.array([_core(stamp, width) for stamp, width in zip(stamps, widths, strict=True)])
    centres, sizes, size_noise2 = cores[:, :2], cores[:, [2, 2]] - np.median(cores[:, 2]), cores[:, 3]
    sums = np.array([_moments(stamp, core, apertures) for stamp, core in zip(stamps, centres, strict=True)])
    flux = sums[:, 0, 0]
    offsets = sums[:, :, 1:] / flux[:, None, None]  # (P3): (star, aperture, axis)
    weights, inner, rings = (
        flux**2 / apertures.inner_sky,
        apertures.levelling @ offsets,
        np.diff(offsets, axis=1),
    )

    def smooth(values: Doubles, noise2: Doubles, evidence: float) -> Doubles:
        """(P5): fit orthonormal polynomials to values, (n, 2), and shrink each degree by its noise."""
        order = max(
            d for d in range(HIGHEST_DEGREE + 1) if count_terms(d) <= max(len(flux) / STARS_PER_TERM, 3)
        )
        u, v = ((positions - positions.mean(axis=0)) / np.ptp(positions, axis=0)).T
        root, fit = np.sqrt(weights)[:, None], np.zeros_like(values)
        basis = np.linalg.qr(polynomial_terms(u, v, order).T * root).Q
        for degree in range(order + 1):
            terms = basis[:, term_degrees(order).sum(axis=0) == degree]
            scores = terms.T @ (values * root)
            chi2 = np.sum(scores**2) / np.average(weights * noise2, weights=weights)
            fit += (
                max(1 - (scores.size + evidence * np.sqrt(2 * scores.size)) / chi2, 0) * terms @ scores / root
            )
        return fit

    pattern, size = smooth(inner, 1 / weights, EVIDENCE), smooth(sizes, size_noise2, EVIDENCE)[:, :1]
    patterns = np.array([growth(size) * pattern, size * pattern])
    whole, wide = np.tensordot(_wing_gains(apertures.rings, rings, patterns, flux**2), patterns, 1)
    rest = inner + apertures.rings.sums[2, : rings.shape[1]] @ rings - pattern - wide
    extra = smooth(rest, apertures.wide_sky / flux**2, MORE_EVIDENCE)
    ratio = 1 + (np.median(sums[:, -1, 0] / flux) - 1) * np.exp(GROWTH * size)
    return centres + (pattern + whole + extra) / ratio  # (P8)


def _core(stamp: Doubles, width: float) -> Doubles:
    """(P1): the star's mean position under a Gaussian window about it. Also ln(width) and its variance."""
    pixels, variance = np.indices(stamp.shape)[::-1].reshape(2, -1).T, window_variance(width)
    core = pixels[stamp.argmax()]
    for _ in range(100):
        r2 = np.sum((pixels - core) ** 2, axis=1)
        light = stamp.ravel() * np.exp(-r2 / (2 * variance))
        core = light @ pixels / light.sum()
    size = -np.log(2 * light.sum() / (light @ r2) - 1 / variance) / 2
    return np.array([*core, size, np.pi * variance / light.sum() ** 2])


def _moments(stamp: Doubles, core: Doubles, apertures: Apertures) -> Doubles:
    """(P2): Σ A I, Σ A I x and Σ A I y about the core, for each aperture A."""
    x, y = np.indices(stamp.shape)[::-1] - core[:, None, None]
    rows = []
    for start, end in apertures.edges:
        light = stamp * fade(np.clip((end - np.abs([x, y])) / (end - start), 0, 1)).prod(axis=0)
        rows.append([light.sum(), np.sum(light * x), np.sum(light * y)])
    return np.array(rows)


def _wing_gains(known: Rings, rings: Doubles, patterns: Doubles, weights: Doubles) -> Doubles:
    """What the wings add, as factors on the two patterns: in the whole stamp, and in the wide aperture."""
    inverse = np.linalg.inv(np.einsum("ank,bnk,n->ab", patterns, patterns, weights))
    found = (inverse @ np.einsum("ank,nrk,n->ar", patterns, rings, weights)).ravel()  # (P6)
    log_odds, slopes = [], []
    for odds, mean, prior in zip(known.odds, known.mean, known.covariance, strict=True):
        for noise in known.noise.cumsum(axis=0):  # without a gradient that the stars share, and with one
            total = prior + np.kron(inverse, noise)
            pull = np.linalg.solve(total, found - mean)
            log_odds.append(np.log(odds) - ((found - mean) @ pull + np.linalg.slogdet(total).logabsdet) / 2)
            slopes.append(mean + prior @ pull)  # (P7)
    return (known.sums @ np.average(slopes, axis=0, weights=np.exp(log_odds - np.max(log_odds)))).reshape(
        2, 2
    )
