"""Stack undersampled stars on a grid twice as fine as their pixels (Lauer 1999).

Each frequency of a stamp is the sum of four frequencies of the PSF, with phases that depend on where
the star fell within its pixel. Stars that fell at different positions tell the four apart.
"""

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats

ALIASES = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])  # (y, x), in cycles per pixel
DAMPING = 1e-4  # keeps the solution tame where a few very bright stars leave it open


def stack_undersampled(
    stamps: Floats, dx: Floats, dy: Floats, share: Floats, variance: float, fwhm: float
) -> Floats:
    """The (2 size, 2 size) image that best fits stamps centred at (size // 2 + dx, size // 2 + dy).

    The stamps' weights, `share`, sum to 1, and `variance` is that of one pixel of their mean, for stars of
    unit flux. What they leave open goes to the lowest frequency, as a PSF of this `fwhm` would have it.
    """
    n, size = stamps.shape[:2]
    # Frequency f of a stamp holds f − 1 and f of the PSF, where 0 <= f < 1 in cycles per pixel.
    lower = np.arange(size) / size - 1
    ramp_y, ramp_x = (np.exp(2j * np.pi * np.outer(d, lower)).astype(np.complex64) for d in (dy, dx))
    spectra = np.fft.fft2(stamps) * ramp_y[:, :, None] * ramp_x[:, None, :]
    phases = np.exp(2j * np.pi * ALIASES @ [dy, dx])  # (4, n)
    sums = (share * phases).astype(np.complex64) @ spectra.reshape(n, -1)

    fy, fx = np.meshgrid(lower, lower, indexing="ij")
    frequency = np.hypot(fy.reshape(-1, 1) + ALIASES[:, 0], fx.reshape(-1, 1) + ALIASES[:, 1])
    expected_power = np.exp(-2 * np.pi * fwhm * frequency)  # roughly that of a Moffat
    noise_power = (3 * fwhm) ** 2 * variance  # over the pixels that hold the star
    ridge = (noise_power + DAMPING * expected_power.max(axis=1, keepdims=True)) / expected_power
    normal = (share * phases) @ phases.conj().T + ridge[:, :, None] * np.eye(4)
    solved = np.linalg.solve(normal, sums.T[:, :, None]).reshape(size, size, 2, 2)

    spectrum = solved.transpose(2, 0, 3, 1).reshape(2 * size, 2 * size)  # from −1 up to 1 cycle per pixel
    return 4 * np.fft.ifft2(np.fft.ifftshift(spectrum)).real
