"""The paper's second set (its section 3.2): stars drawn from the principal components of parent stars."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

import fpfpipe
from fpfpipe.errors import UsageError
from fpfpipe.stages.numerics.arrays import stamp_radii
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.stages.simulate.stars import simulate_stars

COMPONENTS = 16
LEAST_SNR = 100  # of a parent, as in the paper
MOST_SNR = 500  # a brighter parent counts for no more, or a few would shape the components alone
MOST_PARENTS = 50_000  # taken evenly through a larger store: 200 MB of 32×32 stamps
CORE = 1.5  # radius in FWHM; a stored star that is masked within it is no parent
FADE = (2.0, 3.0)  # radii in FWHM, between which a stored parent's own pixels give way to shared wings

# Without a store, the parents come from this many simulated CCDs, each with its own seeing and optics.
CCDS, STARS_PER_CCD = 100, 50
SEEING = (3.2, 4.4)  # FWHM in pixels: 0.6″ to 0.8″ on MegaCam
COMA = 0.0335  # waves rms in each axis, set so that poly's error at SNR 200 is the published one


@dataclass(frozen=True)
class Parents:
    """Stars as they were cut, with no centring, so that the components keep the dipoles."""

    stamps: NDArray[np.float32]  # (n, size, size)
    snr: NDArray[np.floating]
    origin: str  # what they are, in words


@dataclass(frozen=True)
class Components:
    """The leading principal components. No mean is removed, so the first is the mean star."""

    images: NDArray[np.float64]  # (component, size, size), orthonormal
    coefficients: NDArray[np.float64]  # (parent, component)

    @classmethod
    def of(cls, parents: Parents) -> Self:
        stars = parents.stamps.reshape(len(parents.stamps), -1)
        stars = stars / np.linalg.norm(stars, axis=1, keepdims=True)
        # A bright star counts for more, so that less noise enters the components.
        weighted = stars * np.minimum(parents.snr, MOST_SNR)[:, None]
        _, vectors = np.linalg.eigh((weighted.T @ weighted).astype(float))
        images = vectors[:, ::-1][:, :COMPONENTS].T
        images *= np.sign(images[np.arange(len(images)), np.abs(images).argmax(axis=1)])[:, None]
        return cls(images.reshape(-1, *parents.stamps.shape[1:]), stars @ images.T)

    def draw_stars(self, n: int, seed: int) -> NDArray[np.float32]:
        """Stamps without noise. Each takes all its coefficients from one parent: they are not independent."""
        rows = np.random.default_rng(seed).integers(len(self.coefficients), size=n)
        return np.tensordot(self.coefficients[rows], self.images, 1).astype(np.float32)


def simulated_parents(seed: int) -> Parents:
    """Stars without noise, which stand for the paper's 600,000: among so many the noise averages away."""
    rng = np.random.default_rng(seed)
    stamps = []
    for _ in range(CCDS):
        field = PsfField.with_coma(
            rng.uniform(*SEEING),
            coma=complex(*rng.normal(0, COMA, 2)),
            coma_gradient=COMA,
            shear=complex(*rng.normal(0, 0.02, 2)),
            size_gradient=0.05,
        )
        stamps.append(simulate_stars(field, STARS_PER_CCD, seed=int(rng.integers(2**32))).clean)
    n = CCDS * STARS_PER_CCD
    return Parents(
        np.concatenate(stamps), np.ones(n), f"{n:,} simulated stars from {CCDS} CCDs of varied optics"
    )


def stored_parents(store: str) -> Parents:
    """A store's bright PSF stars that have no masked pixel in their core."""
    table = fpfpipe.open_centroids(store)[["exposure", "snr", "fwhm", "psf_star"]].compute()
    rows = np.flatnonzero(table.psf_star & (table.snr > LEAST_SNR))
    rows = rows[:: len(rows) // MOST_PARENTS + 1]
    cut, table = fpfpipe.open_stamps(store).isel(star=rows).compute(), table.iloc[rows]
    stamps, masked, fwhm = cut["image"].values, cut["mask"].values != 0, table.fwhm.median()
    whole = ~(masked & (stamp_radii(stamps.shape[-1]) < CORE * fwhm)).any(axis=(1, 2))
    table = table[whole]
    if len(table) < COMPONENTS:
        raise UsageError(
            f"{store}: only {len(table)} PSF stars are above SNR {LEAST_SNR} with an unmasked core, "
            f"and {COMPONENTS} components need at least as many"
        )
    origin = f"{len(table):,} stars of {table.exposure.nunique():,} exposure(s) in {store}"
    return Parents(share_wings(stamps[whole], masked[whole], fwhm), table.snr.to_numpy(), origin)


def share_wings(stamps: NDArray[np.float32], masked: NDArray[np.bool_], fwhm: float) -> NDArray[np.float32]:
    """Give each star the median star's values in its masked pixels, and that star's far wings, made round.

    Out there a star's own pixels hold noise and neighbours. With fewer parents than the paper had, these
    would enter the components, and so the first moment that serves as the truth.
    """
    radii = stamp_radii(stamps.shape[-1]) / fwhm
    flux = stamps[:, radii < CORE].sum(axis=1)[:, None, None]
    median = np.ma.median(np.ma.array(stamps / flux, mask=masked), axis=0).filled(0)
    ring = np.rint(radii * fwhm).astype(int)
    profile = np.bincount(ring.ravel(), median.ravel()) / np.bincount(ring.ravel())
    own = np.interp(radii, FADE, (1, 0))
    shared = own * np.where(masked, flux * median, stamps) + (1 - own) * flux * profile[ring]
    return shared.astype(np.float32)
