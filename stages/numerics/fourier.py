"""Shifts by fractions of a pixel, made in Fourier space."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fpfpipe.stages.numerics.arrays import real_array


def recenter(stamps: ArrayLike, x: ArrayLike, y: ArrayLike) -> NDArray[np.floating]:
    """Shift each stamp so that its point (x, y) lands on pixel (nx // 2, ny // 2).

    The shift is exact for a well-sampled star. It keeps the flux, and what leaves by one edge comes back
    by the other.

    Parameters
    ----------
    stamps : array, (n, ny, nx) or (ny, nx)
        Pixels that are NaN, infinite or masked count as 0.
    x, y : array of n, or one value
        In stamp pixels, as `centroid` returns them. A stamp whose position is NaN comes back as NaN.

    Returns
    -------
    array
        Of the same shape; float32 for float32 stamps, else float64.

    Examples
    --------
    >>> stamp = np.zeros((5, 5))
    >>> stamp[1, 3] = 1
    >>> float(recenter(stamp, 3, 1)[2, 2].round(6))
    1.0
    """
    image = np.nan_to_num(real_array("stamps", stamps), posinf=0, neginf=0)
    if image.ndim not in (2, 3) or 0 in image.shape[-2:]:
        raise ValueError(f"stamps must have the shape (n, ny, nx) or (ny, nx), not {image.shape}")
    ny, nx = image.shape[-2:]
    along_x = _shift_matrices(nx // 2 - _one_per_stamp("x", x, image.shape[:-2]), nx, image.dtype)
    along_y = _shift_matrices(ny // 2 - _one_per_stamp("y", y, image.shape[:-2]), ny, image.dtype)
    return along_y @ image @ along_x.swapaxes(-1, -2)


def _one_per_stamp(name: str, position: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    values = real_array(name, position, np.float64)
    if values.shape not in ((), (1,), shape):
        raise ValueError(f"{name} must hold one value for each stamp, not the shape {values.shape}")
    values = np.broadcast_to(values.reshape(()) if values.size == 1 else values, shape)
    return np.where(np.isfinite(values), values, np.nan)


def _shift_matrices(shift: NDArray[np.float64], size: int, dtype: DTypeLike) -> NDArray[np.floating]:
    """Circulant matrices that multiply the transform along one axis by exp(-i k shift).

    For stamps, two small matrix products cost less than a transform there and back.
    """
    k = 2 * np.pi * np.fft.rfftfreq(size)
    response: NDArray[np.floating] = np.fft.irfft(np.exp(-1j * k * shift[..., None]), size).astype(dtype)
    pixel = np.arange(size)
    return np.take(response, (pixel[:, None] - pixel) % size, axis=-1)
