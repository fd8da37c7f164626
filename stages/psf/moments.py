"""The size and shape of stamps, as adaptive moments of the second and the fourth order."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.jit import inner, kernel
from fpfpipe.stages.numerics.arrays import Doubles, Floats, Singles
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA, LARGEST_STEP, MOST_STEPS, SETTLED, fit_gaussians
from fpfpipe.stages.psf.resample import UNDERSAMPLED, grid_axis, refine

REACH = 5.5  # σ; beyond it the weight, times the fourth power of the distance, is under 3e-4
LEAST_SLOPE = 0.2  # in a step of Newton's; a Gaussian has 0.5, and a Moffat about 0.4


def size_and_shape(stamps: Floats, fwhm: float) -> tuple[Floats, Floats, Floats]:
    """T = Ixx + Iyy in px², e1 = (Ixx − Iyy) / T and e2 = 2 Ixy / T, or NaN where no Gaussian matches.

    The search starts from a round star of this `fwhm` on pixel (size // 2, size // 2).
    """
    _, fits, fine = _fit(stamps, fwhm)
    return _second(fits, fine)


def second_and_fourth(stamps: Floats, fwhm: float) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """T, e1 and e2, then T4 in px², e41 and e42, as Piff defines them.

    With z = x + iy from the centre, and means under the matched Gaussian's weight, T4 = ⟨|z|⁴⟩ / ⟨|z|²⟩ and
    e41 + i e42 = ⟨|z|² z²⟩ / ⟨|z|²⟩² − 3 e. A round Gaussian has T4 = T, and any Gaussian has e4 = 0.
    """
    stamps, fits, fine = _fit(stamps, fwhm)
    y, x = np.indices(stamps.shape[1:], np.float32).reshape(2, -1)
    moments = np.full((len(stamps), 8), np.nan)
    _under_windows(stamps.reshape(len(stamps), len(x)), x, y, np.ascontiguousarray(fits.T), moments)
    t, e1, e2, t4, e41, e42 = in_frame(moments, np.eye(2) / fine)
    return t, e1, e2, t4, e41, e42


def in_frame(moments: Doubles, jacobian: Floats) -> Doubles:
    """T, e1, e2, T4, e41 and e42, (6, n), in the frame to which `jacobian`, (2, 2, ...), takes a step.

    `moments` is (n, 8): the matched window's Ixx, Iyy and Ixy, then the means of x⁴, x³y, x²y², xy³ and y⁴
    under it. A matched window stays matched under any linear map, so this is exact.
    """
    xx, yy, xy, *fourth = moments.T
    (ux, uy), (vx, vy) = jacobian
    # |z|², and the real and imaginary parts of z², as their coefficients of x², xy and y².
    square = ux * ux + vx * vx, 2 * (ux * uy + vx * vy), uy * uy + vy * vy
    real = ux * ux - vx * vx, 2 * (ux * uy - vx * vy), uy * uy - vy * vy
    imaginary = 2 * ux * vx, 2 * (ux * vy + uy * vx), 2 * uy * vy
    times_square = [sum(square[i] * fourth[i + j] for i in range(3)) for j in range(3)]
    t, te1, te2 = (a * xx + b * xy + c * yy for a, b, c in (square, real, imaginary))
    r4, r4e1, r4e2 = (sum(form[j] * times_square[j] for j in range(3)) for form in (square, real, imaginary))
    e1, e2, r2 = te1 / t, te2 / t, t / 2  # under its matched window a source shows half its moments
    return np.array([t, e1, e2, r4 / r2, r4e1 / r2**2 - 3 * e1, r4e2 / r2**2 - 3 * e2])


class SumsOfImages:
    """Adaptive moments of many sums of the same noise-free images, (k, samples, samples), on a model's grid.

    The samples are kept in order of their distance from the origin, so those under a window are one run.
    """

    def __init__(self, images: Floats, oversampling: int) -> None:
        k, samples, _ = images.shape
        order, self._x, self._y, self._within = _outwards(samples, oversampling)
        self._images = np.ascontiguousarray(images.reshape(k, -1)[:, order], np.float32)
        # Every search starts from the first image's window, and that one's from a Gaussian of its area.
        with np.errstate(all="ignore"):
            variance = images[0].sum() ** 2 / np.sum(images[0] ** 2) / (4 * np.pi)
        self._start = np.array([0, 0, variance, variance, 0])
        (first,) = self.moments(np.eye(1, k))
        self._start[2:] = first[:3] if np.isfinite(first).all() else self._start[2:]

    def moments(self, amplitudes: Doubles) -> Doubles:
        """(n, 8), in samples, as `in_frame` takes them; NaN where no Gaussian matches."""
        moments = np.full((len(amplitudes), 8), np.nan)
        _match_sums(amplitudes, self._images, self._x, self._y, self._within, self._start, moments)
        return moments


def log_size_and_shear(image: Floats, fwhm: float, oversampling: int) -> Floats:
    """Of an image on a model's grid, with the size in pixels. A dilation or a shear adds to them."""
    middle = np.full(1, len(image) // oversampling // 2 * oversampling, float)
    fits = fit_gaussians(image[None], middle, middle, oversampling * fwhm / FWHM_PER_SIGMA)
    (t,), (e1,), (e2,) = _second(fits, oversampling)
    root = np.sqrt(1 - e1**2 - e2**2)
    return np.array([np.log(t * root / 2) / 2, e1 / (1 + root), e2 / (1 + root)])


def _fit(stamps: Floats, fwhm: float) -> tuple[Singles, Doubles, int]:
    fine = 2 if fwhm < UNDERSAMPLED else 1  # or the Gaussian may shrink onto one pixel
    middle = np.full(len(stamps), stamps.shape[-1] // 2 * fine, float)
    refined = np.require(refine(stamps, fine), np.float32, ["C", "W"])
    return refined, fit_gaussians(refined, middle, middle, fine * fwhm / FWHM_PER_SIGMA), fine


def _second(fits: Doubles, fine: int) -> tuple[Floats, Floats, Floats]:
    xx, yy, xy = fits[3:] / fine**2
    return xx + yy, (xx - yy) / (xx + yy), 2 * xy / (xx + yy)


@functools.lru_cache(maxsize=8)
def _outwards(samples: int, oversampling: int) -> tuple[NDArray[np.intp], Singles, Singles, NDArray[np.intp]]:
    """The order of a grid's samples, their x and y, and how many lie within each whole distance."""
    axis = oversampling * grid_axis(samples, oversampling)
    x, y = (each.ravel().astype(np.float32) for each in np.meshgrid(axis, axis))
    radius = np.hypot(x, y)
    order = np.argsort(radius, kind="stable")
    within = np.searchsorted(radius[order], np.arange(samples + 1), side="right")
    return order, x[order], y[order], np.minimum((within + 31) // 32 * 32, len(order))  # whole vectors


@kernel()
def _under_windows(stamps: Singles, xs: Singles, ys: Singles, fits: Doubles, moments: Doubles) -> None:
    sums, size = np.empty(12), int(xs[-1]) + 1
    for star in range(len(stamps)):
        x, y, xx, yy, xy = fits[star, 1], fits[star, 2], fits[star, 3], fits[star, 4], fits[star, 5]
        if not math.isnan(x):
            reach = REACH * math.sqrt(yy)
            rows = slice(max(math.ceil(y - reach), 0) * size, (math.floor(y + reach) + 1) * size)
            _weigh(stamps[star, rows], xs[rows], ys[rows], x, y, xx, yy, xy, sums)
            _keep(xx, yy, xy, sums, moments[star])


@kernel()
def _match_sums(
    amplitudes: Doubles,
    images: Singles,
    xs: Singles,
    ys: Singles,
    within: NDArray[np.intp],
    start: Doubles,
    moments: Doubles,
) -> None:
    """Newton's method for the window W under which the source's covariance is W / 2.

    With q = r W⁻¹ r, growing W by ε changes ⟨q⟩ by ε Var(q) / 2, and shearing it by g changes the source's
    shear by g ⟨q²⟩ / 4. That is all of the Jacobian for an elliptical source, and nearly all for a PSF.
    """
    light, sums = np.empty(len(xs), np.float32), np.empty(12)
    at_start = np.empty((len(images), 12))
    for k in range(len(images)):
        _weigh(images[k], xs, ys, start[0], start[1], start[2], start[3], start[4], at_start[k])
    for star in range(len(amplitudes)):
        x, y, xx, yy, xy, summed = start[0], start[1], start[2], start[3], start[4], 0
        for number in range(MOST_STEPS):
            spread = math.sqrt((xx - yy) ** 2 / 4 + xy * xy)
            minor, major, offset = (xx + yy) / 2 - spread, (xx + yy) / 2 + spread, math.sqrt(x * x + y * y)
            if not (minor > 0.05 and xx + yy < len(xs) and offset < len(within) / 2):
                break
            n = within[min(int(REACH * math.sqrt(major) + offset + 0.5), len(within) - 1)]
            if number == 0:  # under the window that all start from, the sums are linear in the amplitudes
                for i in range(len(sums)):
                    sums[i] = 0
                    for k in range(len(images)):
                        sums[i] += amplitudes[star, k] * at_start[k, i]
            else:
                _add_images(amplitudes[star], images, summed, light[summed:n])
                _weigh(light[:n], xs, ys, x, y, xx, yy, xy, sums)
                summed = max(n, summed)
            if not sums[0] > 0:
                break
            dx, dy, q2 = sums[1] / sums[0], sums[2] / sums[0], sums[11] / sums[0]
            sxx, syy, sxy = (
                sums[3] / sums[0] - dx * dx,
                sums[4] / sums[0] - dy * dy,
                sums[5] / sums[0] - dx * dy,
            )
            q = (sxx * yy + syy * xx - 2 * sxy * xy) / (xx * yy - xy * xy)
            growth = (q - 1) / max(1 - (q2 - q * q) / 2, LEAST_SLOPE)
            gain = 1 / max(1 - q2 / 4, LEAST_SLOPE)
            dxx, dyy = growth * xx + gain * (2 * sxx - q * xx), growth * yy + gain * (2 * syy - q * yy)
            dxy = growth * xy + gain * (2 * sxy - q * xy)
            step = max(2 * math.sqrt((dx * dx + dy * dy) / minor), max(abs(dxx), abs(dyy), abs(dxy)) / minor)
            damp = min(1.0, LARGEST_STEP / step)
            x, y = x + 2 * damp * dx, y + 2 * damp * dy
            xx, yy, xy = xx + damp * dxx, yy + damp * dyy, xy + damp * dxy
            if step < SETTLED:
                _keep(xx, yy, xy, sums, moments[star])
                break


@inner
def _add_images(amplitudes: Doubles, images: Singles, first: int, light: Singles) -> None:
    for p in range(len(light)):
        light[p] = 0
    for k in range(len(amplitudes)):
        amplitude, image = np.float32(amplitudes[k]), images[k, first:]
        for p in range(len(light)):
            light[p] += amplitude * image[p]


@inner
def _keep(xx: float, yy: float, xy: float, sums: Doubles, moments: Doubles) -> None:
    moments[0], moments[1], moments[2] = xx, yy, xy
    # What is left of the window's mismatch is in the second moments too, and cancels against them.
    scale = ((xx + yy) / 2 / (sums[3] + sums[4])) ** 2 * sums[0]
    for i in range(5):
        moments[3 + i] = scale * sums[6 + i]


@inner
def _weigh(
    light: Singles,
    xs: Singles,
    ys: Singles,
    x: float,
    y: float,
    xx: float,
    yy: float,
    xy: float,
    sums: Doubles,
) -> None:
    """Σ w I times 1, x, y, x², y², xy, x⁴, x³y, x²y², xy³, y⁴ and q², about (x, y)."""
    f = np.float32
    determinant = xx * yy - xy * xy
    a, b, c, x0, y0 = f(yy / determinant), f(-2 * xy / determinant), f(xx / determinant), f(x), f(y)
    total = sx = sy = sxx = syy = sxy = s40 = s31 = s22 = s13 = s04 = sqq = f(0)
    for p in range(len(light)):
        u, v = xs[p] - x0, ys[p] - y0
        uu, uv, vv = u * u, u * v, v * v
        q = a * uu + b * uv + c * vv
        # exp(−q / 2) as the 32nd power of a short series, which vectorises as the library's does not.
        t = q * f(-1 / 64)
        w = f(1) + t * (f(1) + t * (f(1 / 2) + t * (f(1 / 6) + t * (f(1 / 24) + t * f(1 / 120)))))
        for _ in range(5):
            w *= w
        w *= light[p]
        w = w if q < f(REACH**2) else f(0)
        wuu, wvv = w * uu, w * vv
        total, sx, sy, sxx, syy, sxy = total + w, sx + w * u, sy + w * v, sxx + wuu, syy + wvv, sxy + w * uv
        s40, s31, s22 = s40 + wuu * uu, s31 + wuu * uv, s22 + wuu * vv
        s13, s04, sqq = s13 + wvv * uv, s04 + wvv * vv, sqq + w * q * q
    for i, each in enumerate((total, sx, sy, sxx, syy, sxy, s40, s31, s22, s13, s04, sqq)):
        sums[i] = each
