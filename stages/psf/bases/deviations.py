"""What a basis is given, and what it must return."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.expansion import Layer
from fpfpipe.stages.psf.interpolators.base import Interpolator, Sites
from fpfpipe.stages.psf.interpolators.polynomial import STARS_PER_TERM, Polynomial

TREND = Polynomial(4)


@dataclass(frozen=True)
class Deviations:
    """How the images of n stars differ from some common image."""

    images: Floats  # (n, size, size)
    sites: Sites
    shape: Floats  # (n, 3): each star's log size, g1 and g2

    @functools.cached_property
    def weighted(self) -> Floats:
        """(n, pixels), with about the same noise for every star."""
        return (
            self.images.reshape(len(self.images), -1) * np.sqrt(self.sites.weight, dtype=np.float32)[:, None]
        )

    @functools.cached_property
    def trends(self) -> Floats:
        """Orthonormal patterns among the weighted stars, (n, t), that the PSF's variation should follow.

        They span a constant, which comes first, smooth functions of position, and the stars' own shapes.
        """
        position = TREND.terms(self.sites.u, self.sites.v)
        products = np.column_stack(
            [self.shape[:, i] * self.shape[:, j] for i in range(3) for j in range(i + 1)]
        )
        patterns = np.hstack([position[:, :3], self.shape, position[:, 3:10], products, position[:, 10:]])
        most = max(len(self.sites) // STARS_PER_TERM, 1)
        return np.linalg.qr(np.sqrt(self.sites.weight)[:, None] * patterns[:, :most]).Q.astype(np.float32)

    @functools.cached_property
    def leverage(self) -> Floats:
        """The share of each star's own noise that the trends take up."""
        return np.minimum(np.sum(self.trends**2, axis=1), 0.999)

    @functools.cached_property
    def trend_images(self) -> Floats:
        """(t, pixels): the image that goes with each trend."""
        return self.trends.T @ self.weighted


# The layers' components are (k, size, size). What they leave of the images' mean is dealt with afterwards.
Basis = Callable[[Deviations, Sequence[Interpolator]], tuple[Layer, ...]]
