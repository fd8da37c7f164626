"""What the user is told of a CCD's stars: why there are none, and what limits those there are."""

import numpy as np

from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.choice import Choice
from fpfpipe.stages.extract.locus import CLEAR_SNR, SEVERAL
from fpfpipe.stages.extract.measure import MAX_SIGMA
from fpfpipe.stages.extract.settings import LOWEST_SNR
from fpfpipe.stages.numerics.gaussian import FWHM_PER_SIGMA

UNDERSAMPLED_FWHM = 1.6  # pixels
NO_SKY = "no stars: the pixels are missing, constant, or too few to measure a sky"
ROUGH_SKY = (
    "the sky is uneven, as on a nebula: a fine model of it was fitted between the stars and subtracted"
)
BALANCED = (
    "the image is a raw colour mosaic: each stamp's red and blue pixels are scaled to its green ones, and"
    " fluxes are green"
)
GIVE_STARS = "if there are stars, give their positions with --catalog"

# What it means when most of the sources that are bright enough have this reason.
CAUSES = {
    Rejection.SATURATED: "are saturated; try a shorter exposure, or check the header's saturation level",
    Rejection.EDGE: "lie too near the edge; try a larger cut-out, or a smaller stamp_size in [extract]",
    Rejection.MASKED: "have masked pixels; check the mask and the weight, or set planes = false in [input]",
    Rejection.BLENDED: f"are blended; {GIVE_STARS}",
    Rejection.CROWDED: "overlap too much to be measured, even with their neighbours subtracted",
    Rejection.UNLISTED: "are not in the reference catalogue; check the WCS, or widen the match radius",
    Rejection.ROUGH_SKY: "lie on nebulosity that changes within their own width",
    Rejection.EXTENDED: f"are larger than a star; {GIVE_STARS}",
    Rejection.NO_LOCUS: f"share no size and shape, as galaxies and blends do not; {GIVE_STARS}",
}


def notes_on_stars(choice: Choice, min_snr: float) -> list[str]:
    if not (n := np.count_nonzero(choice.psf_star)):
        return [f"no stars: {_why_none(choice, min_snr)}"]
    notes = []
    if choice.fwhm < UNDERSAMPLED_FWHM:
        notes.append(
            f"the stars are undersampled, at a FWHM of {choice.fwhm:.1f} px: their sizes and centroids depend"
            " on where they fall in a pixel, and the PSF model is less exact"
        )
    if growth := choice.growth:
        notes.append(
            f"the response is not linear: stars grow with their flux, up to {growth.most:.1f} times, as on a"
            f" plate. The PSF is that of the {n:,} faint stars up to SNR {growth.limit:.0f}, where size is"
            " level"
        )
    return notes


def note_crowd(n_sources: int) -> str:
    return (
        f"the field is crowded: {n_sources:,} sources were fitted, and each stamp has the others subtracted."
        " Companions too close to part move a centroid by more than its error"
    )


def note_too_large(most_pixels: int) -> str:
    return (
        f"the field is crowded or its sky uneven, but it has over {most_pixels:,} pixels, so neither"
        " neighbours nor a fine sky were subtracted; for that, cut it into smaller images"
    )


def _why_none(choice: Choice, min_snr: float) -> str:
    snr, reasons = choice.found.snr, choice.reasons
    deeper = "a longer exposure or a stack"
    if min_snr > LOWEST_SNR:
        deeper = f"min_snr = {LOWEST_SNR:g} in [extract], or {deeper}"
    if not len(reasons):
        return f"there are no sources above SNR {min_snr / 2:g}; try {deeper}"

    hits = reasons == Rejection.COSMIC_RAY
    bright = ~hits & (snr >= min_snr)
    if np.count_nonzero(~hits) < 0.5 * len(hits) and np.count_nonzero(~hits & ~bright) < SEVERAL:
        return (
            f"{np.count_nonzero(hits):,} of the {len(hits):,} sources are sharper than a star and share no"
            f" profile, like the cosmic rays and hot pixels of a dark frame; {GIVE_STARS}"
        )
    counts = np.bincount(reasons[bright], minlength=len(Rejection))
    commonest, top = Rejection(int(counts.argmax())), snr[~hits].max(initial=0)
    if not bright.any():
        return f"the sources are too faint: the brightest has SNR {top:.0f}, under {min_snr:g}; try {deeper}"
    unjudged = reasons == Rejection.NO_LOCUS
    if commonest == Rejection.FAINT or (commonest == Rejection.NO_LOCUS and snr[unjudged].max() < CLEAR_SNR):
        return (
            f"the sources are too faint to tell stars from galaxies: {np.count_nonzero(bright):,} reach SNR"
            f" {min_snr:g}, and it takes one above {CLEAR_SNR:g} or {SEVERAL} that are alike; try {deeper}"
        )
    share = f"of the {np.count_nonzero(bright):,} sources above SNR {min_snr:g}"
    too_wide = np.count_nonzero(bright & (choice.found.fwhm >= FWHM_PER_SIGMA * MAX_SIGMA))
    if too_wide > np.count_nonzero(bright) / 2:
        widest = FWHM_PER_SIGMA * MAX_SIGMA
        return (
            f"{too_wide:,} {share} are over {widest:.0f} px wide, as if out of focus; try binning the image"
        )
    return f"{counts[commonest]:,} {share} {CAUSES[commonest]}"
