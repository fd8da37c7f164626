"""The whole science on one page: pixels → stars → centroids → PSF.

`measure_ccd` is the flow for one CCD. A run calls the same steps one by one, since it stores what each gives
and fits the PSF of several CCDs together.
"""

from collections.abc import Callable, Sequence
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
from fpfpipe.stages.extract.vouch import pixel_scale
from fpfpipe.stages.psf.ccd import MatchedCcd, match_ccd
from fpfpipe.stages.psf.fit import PsfFit, fit_ccds
from fpfpipe.stages.psf.placement import footprint, steps_to
from fpfpipe.stages.psf.settings import PsfSettings

# Each stamp's colour, (n,), and the ra and dec that their table gives, (n, 2), if it has any. NaN where
# unknown.
Colors = tuple[NDArray[np.float64], NDArray[np.float64] | None]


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
    colors: Callable[[CcdStars, Centroids], Colors] | None = None,
    ids: Sequence[str] | None = None,
    vouch_radius: float | None = None,
) -> Measurement:
    stars, extraction = find_stars(ccd, extract, wcs, positions, ids, vouch_radius=vouch_radius)
    centroids = centre_stars(stars)
    adopted = centroids[centroid.method]
    color, color_sky = colors(stars, adopted) if colors else (None, None)
    (fit,) = fit_models([match_stars(stars, adopted, color, settings=psf, color_sky=color_sky)], psf)
    return Measurement(extraction, stars, centroids, fit)


def find_stars(
    ccd: Ccd,
    settings: ExtractSettings,
    wcs: Wcs | None = None,
    positions: NDArray[np.float64] | None = None,
    ids: Sequence[str] | None = None,
    hdu: int = 0,
    vouch_radius: float | None = None,
) -> tuple[CcdStars, Extraction]:
    """Detect the stars, or take the (n, 2) `positions` with their `ids`, and cut their stamps.

    With a `vouch_radius`, in arcsec, the positions only say which detections may be PSF stars.
    """
    radius = vouch_radius and vouch_radius / pixel_scale(wcs, ccd.bounds)
    extraction = extract_stars(ccd, settings, positions, radius)
    found = extraction.stamps.stars
    frames = SkyFrames.about(found.x, found.y, wcs) if wcs and len(found) else SkyFrames.unknown(len(found))
    catalog_id = np.array(
        [ids[number] if ids and number < len(ids) else "" for number in found.number], object
    )
    return CcdStars(hdu, extraction.stamps, frames, catalog_id, wcs), extraction


def centre_stars(stars: CcdStars) -> dict[str, Centroids]:
    """The centroids of every method, in the pixels of the CCD."""
    stamps = stars.stamps
    return {method: found.moved(stamps.x0, stamps.y0) for method, found in centroid_stars(stamps).items()}


def match_stars(
    stars: CcdStars,
    centroids: Centroids,
    colors: NDArray[np.float64] | None = None,
    *,
    settings: PsfSettings,
    color_sky: NDArray[np.float64] | None = None,
) -> MatchedCcd:
    """The first step of the PSF fit, which needs one CCD alone. `centroids` are on the CCD.

    `colors` and `color_sky` are as in `Colors`. From the second, the fit learns how colour moves a star.
    """
    stamps, listed = stars.stamps, None
    if color_sky is not None:
        rough = np.column_stack([stamps.stars.x - stamps.x0, stamps.stars.y - stamps.y0])
        listed = rough + steps_to(stars.frames, color_sky)
    in_stamps = centroids.moved(-stamps.x0, -stamps.y0)
    return match_ccd(stamps, in_stamps, settings, colors, listed, footprint(stars.wcs, stamps.bounds))


def fit_models(ccds: Sequence[MatchedCcd], settings: PsfSettings) -> list[PsfFit]:
    """The second step: a model for each CCD of a visit, which its neighbours lend to one without stars."""
    return fit_ccds(ccds, settings)
