"""PSF models on real images: against the reserved stars, and against the surveys' own models."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.psf_peers import Case, Draw, fpfpipe, piff_pixels, psfex
from benchmarks.psf_scores import Miss, miss, rms
from benchmarks.table import print_table
from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings

# Those with 30 stars or more on a CCD, and the orders that the peers try on each.
IMAGES = {
    "LCO": ("lco_sinistro_raw.fits", (1, 2)),
    "MRO": ("mro_2p4m.fits", (1, 2)),
    "PANOPTES": ("panoptes_dslr.fits.fz", (1,)),
    **{
        f"HAT-P-32, {t}": (f"hatp32/hatp32_{t}.FITS", (2, 3))
        for t in ("062412", "062712", "063012", "063312")
    },
}
BRIGHT = 100  # SNR; a fainter star's size and shape are mostly its own noise

# A cut-out, and the survey's model of its whole CCD, in the cut-out's coordinates.
SURVEYS = {
    "DECam": ("decam/c4d_170316_ooi_z.fits", "decam/c4d_170316_psfex.fits"),
    "90Prime": ("bok90prime/ksb_170430_ooi_r.fits", "bok90prime/ksb_170430_psfex.fits"),
}


def on_reserved_stars(folder: Path, real: Path) -> None:
    """Each peer gets the order that fits an image's reserved stars best. fpfpipe never sees them."""
    rows = []
    for image, (name, orders) in IMAGES.items():
        cases = list(cases_of(folder, real / name))
        scores = {"fpfpipe": on_reserved(cases, fpfpipe)}
        for peer, fit in {"PSFEx": psfex, "Piff": _piff}.items():
            tried = {order: on_reserved(cases, lambda case, f=fit, o=order: f(case, o)) for order in orders}
            best = min(tried, key=lambda order: np.mean(np.log(tried[order].chi2)))
            scores[f"{peer}, order {best}"] = tried[best]
        for model, score in scores.items():
            errors = (rms(score.size), rms(score.e1, score.e2), rms(score.pixels))
            figures = [f"{np.nanmedian(score.size):+.4f}", *(f"{error:.4f}" for error in errors)]
            rows.append([image, len(score.size), model, *figures, f"{np.median(score.chi2):.2f}"])
    header = ["image", "stars", "model", "median dT/T", "rms dT/T", "rms de", "rms in pixels", "median χ²"]
    print_table(header, rows)


def beside_surveys(folder: Path, real: Path) -> None:
    rows = []
    for survey in SURVEYS:
        difference = from_survey(folder, real, survey)
        figures = (f"{figure:+.3f}" for figure in (difference.size, difference.e1, difference.e2))
        rows.append([survey, *figures, f"{difference.pixels:.3f}"])
    print_table(["cut-out", "dT/T", "de1", "de2", "in pixels"], rows)


def from_survey(folder: Path, real: Path, survey: str) -> Miss:
    """Ours less the survey's PSFEx model, in the middle of the cut-out."""
    image, model = SURVEYS[survey]
    (case,) = cases_of(folder, real / image)
    x0, x1, y0, y1 = case.stamps.bounds
    x, y = (x0 + x1) // 2, (y0 + y1) // 2
    return miss(fpfpipe(case), x, y, _survey_model(real / model, x, y), case.fwhm)


def _survey_model(path: Path, x: int, y: int) -> np.ndarray:
    """The survey's PSF at a whole pixel. PSFEx's keywords are in the header, or have become columns."""
    with fits.open(path) as hdus:
        table = hdus[1]
        keys = dict(table.header) | {name.upper(): table.data[name][0] for name in table.columns.names}
        u, v = ((place + 1 - keys[f"POLZERO{i}"]) / keys[f"POLSCAL{i}"] for i, place in enumerate([x, y], 1))
        assert (keys["POLDEG1"], keys["PSF_SAMP"]) == (2, 1)
        return np.tensordot([1, u, u * u, v, u * v, v * v], keys["PSF_MASK"], 1)


def cases_of(folder: Path, path: Path) -> Iterator[Case]:
    for files in find_exposures([str(path)], InputSettings()):
        for layout in plan_ccds(files, InputSettings()):
            yield Case.load(folder / f"{files.stem}-{layout.hdu}", functools.partial(read_ccd, layout))


def _piff(case: Case, order: int) -> Draw:
    return piff_pixels(case, order, scale=1.0 if case.fwhm > 3 else 0.7)


def on_reserved(cases: list[Case], fit: Callable[[Case], Draw]) -> Miss:
    misses = []
    for case in cases:
        draw, stamps, stars = fit(case), case.stamps, case.stamps.stars
        for row in np.flatnonzero(stars.reserved & (stars.snr > BRIGHT)):
            star = stamps.image[row].astype(float)
            variance = stars.sigma[row] ** 2 + np.nan_to_num(np.maximum(star, 0) / stamps.gain)
            middle = np.array([stamps.x0[row], stamps.y0[row]]) + len(star) // 2
            x, y = np.clip([stars.x[row], stars.y[row]], middle - 0.49, middle + 0.49)
            misses.append(miss(draw, x, y, star, case.fwhm, (stamps.mask[row] == 0) / variance))
    return Miss(*np.transpose(misses))
