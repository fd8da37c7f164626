"""Many stamps of one model: `resample.render`, which is its slow twin, at the pace of the processor.

Both of its steps, adding up the components and moving the sum along an axis, are sums of rows of one flat
array. Those make long loops that vectorise, on arrays that stay in the cache.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, aligned_zeros
from fpfpipe.stages.psf.resample import REACH, WINDOW_SHAPE

TAPS = 12  # rows that are added in one loop; their weights take most of the processor's 16 registers
_TERMS = 5  # components that are added in one loop
_STAGGER = 40  # values between components, which would evict each other from the cache if 4 kB apart


def render_sums(
    amplitudes: Doubles,
    components: Doubles,
    dx: Doubles,
    dy: Doubles,
    oversampling: int,
    stamps: Doubles,
    rows: NDArray[np.intp],
) -> None:
    """Fill those rows of `stamps` as `render` would draw amplitudes · components, each with a sum of 1."""
    used, samples, size = amplitudes.any(axis=0), components.shape[-1], stamps.shape[-1]
    pixels = samples // oversampling
    # With x first, and the samples at each place within the pixel apart, a pixel's step is one row.
    terms = aligned_zeros(oversampling, used.sum(), pixels * samples + _STAGGER)
    by_phase = components[used].reshape(-1, samples, pixels, oversampling).transpose(3, 0, 2, 1)
    terms[..., :-_STAGGER] = by_phase.reshape(*terms.shape[:2], -1)
    # Each phase's rows lie between TAPS rows of zeros on either side.
    images = aligned_zeros(2, oversampling, (pixels + 2 * TAPS) * samples)
    turned = images[0] if size == samples else aligned_zeros(oversampling, (pixels + 2 * TAPS) * size)
    work, weights = aligned_zeros(size * max(samples, size)), aligned_zeros(2 * REACH + TAPS * oversampling)
    padded = np.zeros((len(rows) + 1, used.sum() + _TERMS))
    padded[:-1, :-_TERMS] = amplitudes[:, used]
    _render(padded, terms, dx, dy, images, turned, work, weights, stamps.reshape(len(stamps), -1), rows, size)


@kernel()
def _render(
    amplitudes: Doubles,
    terms: Doubles,
    dx: Doubles,
    dy: Doubles,
    images: Doubles,
    turned: Doubles,
    work: Doubles,
    weights: Doubles,
    stamps: Doubles,
    rows: NDArray[np.intp],
    size: int,
) -> None:
    oversampling = len(terms)
    pixels = turned.shape[1] // size - 2 * TAPS
    samples = pixels * oversampling
    moved, stamp = work[: size * samples], work[: size * size]
    inside = slice(TAPS * samples, -TAPS * samples)
    for star in range(len(rows)):
        for phase in range(oversampling if star % 2 == 0 else 0):
            this, following = images[0, phase, inside], images[1, phase, inside]
            _combine(terms[phase], amplitudes[star], amplitudes[star + 1], this, following)
        _move(images[star % 2], samples, dx[star], weights, moved)
        for pixel in range(pixels):
            for phase in range(oversampling):
                row, column = turned[phase, (TAPS + pixel) * size :], moved[pixel * oversampling + phase :]
                for x in range(size):
                    row[x] = column[np.uint64(x * samples)]
        _move(turned, size, dy[star], weights, stamp)
        total, out = 0.0, stamps[rows[star]]
        for p in range(len(stamp)):
            total += stamp[p]
        scale = 1 / total
        for p in range(len(stamp)):
            out[p] = scale * stamp[p]


@inner
def _combine(terms: Doubles, a: Doubles, b: Doubles, first: Doubles, second: Doubles) -> None:
    """Two sums for one reading of the terms, which outgrow the fastest cache. `a` and `b` end in zeros."""
    last = len(terms) - 1
    for k in range(0, len(terms), _TERMS):
        a0, a1, a2, a3, a4 = a[k], a[k + 1], a[k + 2], a[k + 3], a[k + 4]
        b0, b1, b2, b3, b4 = b[k], b[k + 1], b[k + 2], b[k + 3], b[k + 4]
        t0, t1, t2 = terms[k], terms[min(k + 1, last)], terms[min(k + 2, last)]
        t3, t4 = terms[min(k + 3, last)], terms[min(k + 4, last)]
        for p in range(len(first)):
            v0, v1, v2, v3, v4 = t0[p], t1[p], t2[p], t3[p], t4[p]
            first[p] = (first[p] if k else 0.0) + a0 * v0 + a1 * v1 + a2 * v2 + a3 * v3 + a4 * v4
            second[p] = (second[p] if k else 0.0) + b0 * v0 + b1 * v1 + b2 * v2 + b3 * v3 + b4 * v4


@inner
def _move(phases: Doubles, width: int, shift: float, weights: Doubles, out: Doubles) -> None:
    """Interpolate rows of `width` values at whole pixels. The origin falls `shift` past the middle one."""
    oversampling, pixels, size = len(phases), phases.shape[1] // width - 2 * TAPS, len(out) // width
    place = oversampling * (pixels // 2 - size // 2 - shift)  # of the first pixel, in samples
    nearest = math.floor(place + 0.5)
    lowest = (place >= nearest) - REACH
    _fill_weights(lowest, place - nearest, weights[: 2 * REACH])
    is_first = True
    for block in range(0, 2 * REACH, TAPS * oversampling):
        for tap in range(block, block + oversampling):
            row, phase = divmod(nearest + lowest + tap, oversampling)
            first, last = max(1 - TAPS - row, 0), min(pixels - row, size)
            if is_first and last - first < size:
                for p in range(len(out)):
                    out[p] = 0
            if first < last:
                source, part = (
                    phases[phase, (TAPS + row + first) * width :],
                    out[first * width : last * width],
                )
                _add_rows(source, width, weights[tap::oversampling], is_first, part)
            is_first = False


@inner
def _fill_weights(lowest: int, fraction: float, weights: Doubles) -> None:
    """The kernel of `resample` at lowest − fraction, and at each whole step from there."""
    sine = math.sin(math.pi * fraction) / math.pi
    for tap in range(len(weights)):
        distance = lowest + tap - fraction
        inside = 1 - (distance / REACH) ** 2
        # The exponential as the 32nd power of its series, which vectorises as the library's does not.
        exponent, window = WINDOW_SHAPE / 32 * (math.sqrt(max(inside, 0.0)) - 1), 1.0
        for order in range(12, 0, -1):
            window = 1 + window * exponent * (1 / order)
        for _ in range(5):
            window *= window
        sinc = (sine if (lowest + tap) & 1 else -sine) / distance if distance != 0 else 1.0
        weights[tap] = sinc * window if inside > 0 else 0.0


@inner
def _add_rows(source: Doubles, width: int, weights: Doubles, is_first: bool, out: Doubles) -> None:
    """out[p] += Σ weights[tap] source[p + tap × width]; the first sum takes the place of `out`."""
    w0, w1, w2, w3, w4, w5 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    w6, w7, w8, w9, w10, w11 = weights[6], weights[7], weights[8], weights[9], weights[10], weights[11]
    s0, s1, s2, s3 = source, source[width:], source[2 * width :], source[3 * width :]
    s4, s5, s6, s7 = s0[4 * width :], s1[4 * width :], s2[4 * width :], s3[4 * width :]
    s8, s9, s10, s11 = s0[8 * width :], s1[8 * width :], s2[8 * width :], s3[8 * width :]
    for p in range(len(out)):
        near = (
            (0.0 if is_first else out[p])
            + w0 * s0[p]
            + w1 * s1[p]
            + w2 * s2[p]
            + w3 * s3[p]
            + w4 * s4[p]
            + w5 * s5[p]
        )
        out[p] = near + w6 * s6[p] + w7 * s7[p] + w8 * s8[p] + w9 * s9[p] + w10 * s10[p] + w11 * s11[p]
