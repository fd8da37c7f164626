"""The whole science on one page: pixels → stars → centroids → PSF.

`measure_ccd` is the flow for one CCD. A run calls the same steps one by one, since it stores what each gives
and fits the PSF of several CCDs together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.centroid.measure import centroid_stars
from fpfpipe.stages.centroid.settings import CentroidSettings
from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.centroids import Centroids
from fpfpipe.stages.data.sky import SkyFrames, Wcs
from fpfpipe.stages.data.stamps import CcdStars, Extraction
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars
from fpfpipe.stages.psf.fit import MatchedCcd, PsfFit, interpolate_ccds, match_ccd
from fpfpipe.stages.psf.settings import PsfSettings


@dataclass(frozen=True)
class Measurement:
    """All that the flow makes of one CCD."""

    extraction: Extraction
    stars: CcdStars
    centroids: dict[str, Centroids]  # of each method, on the CCD
    psf: PsfFit


def measure_ccd(
    ccd: Ccd,
    extract: ExtractSettings,
    centroid: CentroidSettings,
    psf: PsfSettings,
    wcs: Wcs | None = None,
    positions: NDArray[np.float64] | None = None,
) -> Measurement:
    stars, extraction = find_stars(ccd, extract, wcs, positions)
    centroids = centre_stars(stars)
    (fit,) = fit_models([match_stars(stars, centroids[centroid.method])], psf)
    return Measurement(extraction, stars, centroids, fit)


def find_stars(
    ccd: Ccd,
    settings: ExtractSettings,
    wcs: Wcs | None = None,
    positions: NDArray[np.float64] | None = None,
    ids: Sequence[str] | None = None,
    hdu: int = 0,
) -> tuple[CcdStars, Extraction]:
    """Detect the stars, or take the (n, 2) `positions` with their `ids`, and cut their stamps."""
    extraction = extract_stars(ccd, settings, positions)
    found = extraction.stamps.stars
    frames = SkyFrames.about(found.x, found.y, wcs) if wcs and len(found) else SkyFrames.unknown(len(found))
    catalog_id = np.array([ids[number] if ids else "" for number in found.number], object)
    return CcdStars(hdu, extraction.stamps, frames, catalog_id, wcs), extraction


def centre_stars(stars: CcdStars) -> dict[str, Centroids]:
    """The centroids of every method, in the pixels of the CCD."""
    stamps = stars.stamps
    return {method: found.moved(stamps.x0, stamps.y0) for method, found in centroid_stars(stamps).items()}


def match_stars(stars: CcdStars, centroids: Centroids) -> MatchedCcd:
    """The first step of the PSF fit, which needs one CCD alone. `centroids` are on the CCD."""
    stamps = stars.stamps
    return match_ccd(stamps, centroids.moved(-stamps.x0, -stamps.y0))


def fit_models(ccds: Sequence[MatchedCcd], settings: PsfSettings) -> list[PsfFit]:
    """The second step: a model for each of a group of CCDs."""
    return interpolate_ccds(ccds, settings)
