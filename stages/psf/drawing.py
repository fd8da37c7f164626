"""Many stamps of one model: `resample.render`, which is its slow twin, at the pace of the processor.

Both of its steps, adding up the components and moving the sum along an axis, are sums of rows of one flat
array. Those make long loops that vectorise, on arrays that stay in the cache.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.stages.psf.resample import REACH, WINDOW_SHAPE

TAPS = 12  # rows that are added in one loop; their weights take most of the processor's 16 registers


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
    k, samples, _ = components.shape
    # With x first, and the samples at each place within the pixel apart, a pixel's step is one row.
    by_phase = components.reshape(k, samples, -1, oversampling).transpose(3, 0, 2, 1)
    terms = by_phase.reshape(oversampling, k, -1).copy()
    _render(np.ascontiguousarray(amplitudes), terms, samples, dx, dy, stamps, rows)


@kernel()
def _render(
    amplitudes: Doubles,
    components: Doubles,
    samples: int,
    dx: Doubles,
    dy: Doubles,
    stamps: Doubles,
    rows: NDArray[np.intp],
) -> None:
    (oversampling, k, length), size = components.shape, stamps.shape[1]
    pixels, width = samples // oversampling, max(samples, size)
    # Made here, since numba aligns its arrays. Rows 4 kB apart would evict each other from the cache.
    terms = np.zeros((oversampling, k + 3, length + 40))
    for phase in range(oversampling):
        for term in range(k):
            for p in range(length):
                terms[phase, term, p] = components[phase, term, p]
    # Each phase's rows lie between TAPS rows of zeros on either side.
    image = np.zeros((oversampling, (pixels + 2 * TAPS) * samples))
    turned = image if size == samples else np.zeros((oversampling, (pixels + 2 * TAPS) * size))
    work, weights = np.empty(size * width), np.empty(TAPS)
    moved, stamp = work[: size * samples], work[: size * size]
    for star in range(len(rows)):
        for phase in range(oversampling):
            _combine(terms[phase], amplitudes[star], image[phase, TAPS * samples : -TAPS * samples])
        _move(image, samples, dx[star], weights, moved)
        for pixel in range(pixels):
            for phase in range(oversampling):
                row, column = turned[phase, (TAPS + pixel) * size :], moved[pixel * oversampling + phase :]
                for x in range(size):
                    row[x] = column[np.uint64(x * samples)]
        _move(turned, size, dy[star], weights, stamp)
        total, out = 0.0, stamps[rows[star]].reshape(-1)
        for p in range(len(stamp)):
            total += stamp[p]
        scale = 1 / total
        for p in range(len(stamp)):
            out[p] = scale * stamp[p]


@inner
def _combine(terms: Doubles, amplitudes: Doubles, out: Doubles) -> None:
    for p in range(len(out)):
        out[p] = 0
    last = len(amplitudes) - 1
    for k in range(0, len(amplitudes), 4):  # past the last, the terms are zeros
        a, b = amplitudes[k], amplitudes[min(k + 1, last)]
        c, d = amplitudes[min(k + 2, last)], amplitudes[min(k + 3, last)]
        first, second, third, fourth = terms[k], terms[k + 1], terms[k + 2], terms[k + 3]
        for p in range(len(out)):
            out[p] += a * first[p] + b * second[p] + c * third[p] + d * fourth[p]


@inner
def _move(phases: Doubles, width: int, shift: float, weights: Doubles, out: Doubles) -> None:
    """Interpolate rows of `width` values at whole pixels. The origin falls `shift` past the middle one."""
    oversampling, pixels, size = len(phases), phases.shape[1] // width - 2 * TAPS, len(out) // width
    place = oversampling * (pixels // 2 - size // 2 - shift)  # of the first pixel, in samples
    nearest = math.floor(place + 0.5)
    fraction = place - nearest
    sine, lowest = math.sin(math.pi * fraction) / math.pi, (fraction >= 0) - REACH
    for p in range(len(out)):
        out[p] = 0
    for block in range(0, 2 * REACH, TAPS * oversampling):
        for lag in range(lowest + block, lowest + block + oversampling):
            for tap in range(TAPS):
                weights[tap] = _weight(lag + tap * oversampling, fraction, sine)
            row, phase = divmod(nearest + lag, oversampling)
            first, last = max(1 - TAPS - row, 0), min(pixels - row, size)
            if first < last:
                source = phases[phase, (TAPS + row + first) * width :]
                _add_rows(source, width, weights, out[first * width : last * width])


@inner
def _weight(lag: int, fraction: float, sine: float) -> float:
    """The kernel of `resample` at lag − fraction. `sine` is sin(π fraction) / π."""
    distance = lag - fraction
    inside = 1 - (distance / REACH) ** 2
    if inside <= 0:
        return 0.0
    sinc = 1.0 if distance == 0 else (sine if lag % 2 else -sine) / distance
    return sinc * math.exp(WINDOW_SHAPE * (math.sqrt(inside) - 1))


@inner
def _add_rows(source: Doubles, width: int, weights: Doubles, out: Doubles) -> None:
    """out[p] += Σ weights[tap] source[p + tap × width]."""
    w0, w1, w2, w3, w4, w5 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    w6, w7, w8, w9, w10, w11 = weights[6], weights[7], weights[8], weights[9], weights[10], weights[11]
    s0, s1, s2, s3 = source, source[width:], source[2 * width :], source[3 * width :]
    s4, s5, s6, s7 = s0[4 * width :], s1[4 * width :], s2[4 * width :], s3[4 * width :]
    s8, s9, s10, s11 = s0[8 * width :], s1[8 * width :], s2[8 * width :], s3[8 * width :]
    for p in range(len(out)):
        near = out[p] + w0 * s0[p] + w1 * s1[p] + w2 * s2[p] + w3 * s3[p] + w4 * s4[p] + w5 * s5[p]
        out[p] = near + w6 * s6[p] + w7 * s7[p] + w8 * s8[p] + w9 * s9[p] + w10 * s10[p] + w11 * s11[p]
