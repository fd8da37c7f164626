"""NAME.psf: our own models in PSFEx's layout, as SExtractor and GalSim read it."""

import logging
from typing import Any

import numpy as np
from astropy.io import fits

from fpfpipe.export.files import Drafts
from fpfpipe.export.hdus import Cards, ccd_cards, every_ccd, header, write_extension, write_primary
from fpfpipe.export.polynomial import Loss, PolynomialPsf, as_polynomial
from fpfpipe.stages.numerics.arrays import Floats
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.store.models import read_model
from fpfpipe.store.records import SHAPES, CcdRecord, Record
from fpfpipe.store.root import Store
from fpfpipe.store.tables import read_table

log = logging.getLogger("fpfpipe")

NOTABLE_LOSS = 0.002  # of the peak: with a reader's own interpolation on top, the error may then reach 0.5%


def write(store: Store, record: Record, drafts: Drafts) -> None:
    store.require(record, "psf")
    losses: dict[int, Loss] = {}
    with drafts.create(".psf") as file:
        write_primary(file, record)
        for number, (hdu, ccd) in enumerate(every_ccd(record).items(), 1):
            if ccd is None or ccd.psf is None:
                log.warning("%s: CCD %d has no model, so its extension is empty", record.exposure, hdu)
                write_extension(file, _empty_table(ccd_cards(hdu, number)))
                continue
            model = read_model(store.objects, record, hdu)
            polynomial, losses[hdu] = as_polynomial(model)
            cards = {**_fit_cards(store, record, ccd, model, losses[hdu]), **ccd_cards(hdu, number)}
            write_extension(file, model_table(polynomial, cards))
    _log_terms(record)
    if notable := {hdu: loss for hdu, loss in losses.items() if loss.peak > NOTABLE_LOSS}:
        worst = max(notable, key=lambda hdu: notable[hdu].peak)
        log.warning(
            "%s: PSFEx's layout holds only a polynomial, which cannot follow the model of %d of %d CCDs. "
            "The most is lost on CCD %d: %s",
            *(record.exposure, len(notable), len(losses), worst, notable[worst]),
        )


def _log_terms(record: Record) -> None:
    models = [ccd.psf for ccd in record.ccds if ccd.psf]
    if color := next((model["color"] for model in models if model.get("color")), None):
        log.warning(
            "%s: readers of PSFEx's layout get the PSF of colour %.2f, though T changes by %+.2f%% for each "
            "magnitude. That change is in the column COLOR_MASK",
            *(record.exposure, color["median"], 100 * color["t"]),
        )
    if any(model.get("brighter_fatter") for model in models):
        log.info(
            "%s: readers of PSFEx's layout get the PSF of a faint source. Its change with flux is in the "
            "column FLUX_MASK",
            record.exposure,
        )


def model_table(psf: PolynomialPsf, cards: Cards) -> fits.BinTableHDU:
    layout: dict[str, tuple[Any, str]] = {
        "POLNAXIS": (2, "number of context parameters"),
        "POLNGRP": (1, "number of context groups"),
        "POLDEG1": (psf.degree, "degree of the polynomial"),
    }
    for number, (axis, zero, scale) in enumerate(zip("XY", psf.zero, psf.scale, strict=True), 1):
        layout |= {
            f"POLGRP{number}": (1, "its context group"),
            f"POLNAME{number}": (f"{axis}_IMAGE", "1-based"),
            f"POLZERO{number}": (zero + 1, "middle of the CCD"),
            f"POLSCAL{number}": (scale, "width of the CCD"),
        }
    return _table(psf.terms, 1 / psf.oversampling, {**layout, **cards}, psf.slopes)


def _empty_table(cards: Cards) -> fits.BinTableHDU:
    """What PSFEx itself writes for a CCD without stars."""
    nothing = {name: (0, "") for name in ("LOADED", "ACCEPTED", "POLNAXIS", "POLNGRP")}
    return _table(
        np.zeros((1, 1, 1)), 0.0, {**nothing, "CHI2": (0.0, ""), "PSF_FWHM": (0.0, ""), **cards}, {}
    )


def _table(terms: Floats, step: float, cards: Cards, slopes: dict[str, Floats]) -> fits.BinTableHDU:
    axes = terms.shape[::-1]
    sampling = {
        "PSF_SAMP": (step, "image pixels for each sample"),
        "PSFNAXIS": (3, ""),
        **{f"PSFAXIS{number}": (length, "") for number, length in enumerate(axes, 1)},
    }
    columns = [
        fits.Column(
            f"{name.upper()}_MASK", f"{images.size}E", dim=str(images.shape[::-1]), array=images[None]
        )
        for name, images in {"psf": terms, **slopes}.items()
    ]
    return fits.BinTableHDU.from_columns(columns, header({**cards, **sampling}), name="PSF_DATA")


def _fit_cards(store: Store, record: Record, ccd: CcdRecord, model: PsfModel, loss: Loss) -> Cards:
    shapes = read_table(store.objects, record, SHAPES, ccd.hdu)
    chi2 = shapes["chi2"][shapes["used"] & np.isfinite(shapes["chi2"])]
    return {
        "LOADED": (ccd.n_psf_stars, "PSF stars"),
        "ACCEPTED": (model.n_stars, "of those, in the fit"),
        "CHI2": (float(np.median(chi2)) if len(chi2) else 0.0, "their median, per degree of freedom"),
        "PSF_FWHM": (model.fwhm, "in image pixels"),
        "FPF_FLAG": (" ".join(model.describe()["flags"]), "the model's flags"),
        "FPF_LOSS": (loss.peak, "largest departure from the model / peak"),
        **({"FPF_COL": (model.color.median, "the colour for which PSF_MASK holds")} if model.color else {}),
    }
