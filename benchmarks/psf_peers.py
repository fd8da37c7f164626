"""PSF models from the real PSFEx and Piff, fitted to the stars that fpfpipe fits.

Sharing the stars leaves only the PSF stages to compare, and lifts PSFEx's own size cut, which would drop the
stars where the PSF is largest. Each model is kept as a file, and is not fitted again while that is there.
"""

import functools
import logging
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import fitsio
import galsim
import numpy as np
import piff
from astropy.io import fits

from benchmarks import astromatic
from fpfpipe.stages.centroid.measure import centroid_stars
from fpfpipe.stages.centroid.settings import CentroidSettings
from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.stamps import Stamps
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars
from fpfpipe.stages.psf.fit import fit_psf
from fpfpipe.stages.psf.settings import PsfSettings

Draw = Callable[..., np.ndarray]  # called as PsfModel.draw is, for one place

CLIP = {"outliers": {"type": "Chisq", "nsigma": 5, "max_remove": 0.05}, "max_iter": 6}  # Piff's
QUIET = logging.getLogger(__name__)
QUIET.setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Case:
    """One CCD, its stars, and the folder that holds them with the peers' models."""

    folder: Path
    stamps: Stamps
    read: Callable[[], Ccd]
    colors: np.ndarray | None = None  # of each stamp

    @classmethod
    def load(cls, folder: Path, read: Callable[[], Ccd]) -> "Case":
        saved = folder / "stamps.pickle"
        if not saved.exists():
            folder.mkdir(parents=True, exist_ok=True)
            saved.write_bytes(pickle.dumps(extract_stars(read(), ExtractSettings()).stamps))
        return cls(folder, pickle.loads(saved.read_bytes()), read)

    def values(self, term: str) -> np.ndarray:
        """Each stamp's "color", or its "peak" in 100,000 e⁻, for a peer's linear term in that."""
        return self.colors if term == "color" else self.stamps.image.max(axis=(1, 2)) * self.stamps.gain / 1e5

    @property
    def fitted(self) -> np.ndarray:
        return np.flatnonzero(self.stamps.stars.psf_star & ~self.stamps.stars.reserved)

    @property
    def fwhm(self) -> float:
        return float(np.median(self.stamps.stars.fwhm[self.fitted]))


def fpfpipe(case: Case, method: str = CentroidSettings().method, **settings: str) -> Draw:
    centroids = centroid_stars(case.stamps)[method]
    return fit_psf(case.stamps, centroids, PsfSettings(**settings)).model.draw


def psfex(
    case: Case, degree: int, sampling: float = 0.0, accuracy: float = 0.01, terms: Sequence[str] = ()
) -> Draw:
    """`sampling` and `accuracy` are PSF_SAMPLING and PSF_ACCURACY, here at their defaults.

    PSFEx multiplies its groups of terms, so these share one with the position if that is linear too.
    """
    catalog = case.folder / f"{'-'.join(map(str, ['psfex', degree, sampling, accuracy, *terms]))}.cat"
    if not catalog.with_suffix(".psf").exists():
        catalog.write_bytes(_catalog(case).read_bytes())
        _add_columns(catalog, case, terms)
        size = _odd(6.5 * case.fwhm / (sampling or case.fwhm / 4.7))
        apart = bool(terms) and degree > 1
        astromatic.psfex(
            catalog,
            PSFVAR_KEYS=",".join(["X_IMAGE", "Y_IMAGE", *map(str.upper, terms)]),
            PSFVAR_GROUPS="1,1" + f",{1 + apart}" * len(terms),
            PSFVAR_DEGREES=f"{degree}" + ",1" * apart,
            PSFVAR_NSNAP=1,  # its diagnostics, which take most of its time and leave the model alone
            PSF_SAMPLING=sampling,
            PSF_ACCURACY=accuracy,
            PSF_SIZE=f"{size},{size}",
            PSF_RECENTER="Y",
            SAMPLE_AUTOSELECT="N",
            SAMPLE_FWHMRANGE=f"{0.3 * case.fwhm},{1.9 * case.fwhm}",  # its middle is taken for the FWHM
            SAMPLE_MINSN=5,
            SAMPLE_MAXELLIP=0.6,
        )
        catalog.unlink()
    table, header = fits.getdata(catalog.with_suffix(".psf"), 1, header=True)

    def profile_at(x: float, y: float, color: float | None) -> tuple[galsim.GSObject, str]:
        powers = _psfex_powers(header, {"X_IMAGE": x + 1, "Y_IMAGE": y + 1, "COLOR": color, "PEAK": 0.0})
        samples = galsim.Image(np.tensordot(powers, table["PSF_MASK"][0], 1), scale=header["PSF_SAMP"])
        # PSFEx fits with Lanczos-4. GalSim's DES_PSFEx uses Lanczos-3, which would cost it 1% in T.
        return galsim.InterpolatedImage(samples, flux=1, x_interpolant="lanczos4"), "no_pixel"

    return _drawing(profile_at)


def _psfex_powers(header: fits.Header, context: dict[str, float | None]) -> list[float]:
    """The terms of a model's polynomial. PSFEx lowers a degree, or drops a group, when stars are few."""
    axes = range(1, header["POLNAXIS"] + 1)
    values = [(context[header[f"POLNAME{i}"]] - header[f"POLZERO{i}"]) / header[f"POLSCAL{i}"] for i in axes]
    groups = np.array([header[f"POLGRP{i}"] for i in axes])
    limits = {group: header[f"POLDEG{group}"] for group in groups}
    every = (powers[::-1] for powers in np.ndindex(*(limits[group] + 1 for group in groups[::-1])))
    return [
        math.prod(map(pow, values, powers))
        for powers in every  # the first variable runs fastest
        if all(np.sum(powers, where=groups == group) <= limit for group, limit in limits.items())
    ]


def piff_pixels(
    case: Case,
    order: int,
    scale: float = 1.0,
    terms: Sequence[str] = (),
    max_snr: float = math.inf,
    max_iter: int = 6,
) -> Draw:
    """The usual Piff, as DES and Rubin run it: a grid of pixels, each a polynomial of position."""
    model = {"type": "PixelGrid", "scale": scale, "size": _odd(5 * case.fwhm / scale)}
    interp = {"type": "BasisPolynomial", "order": order}
    if terms:  # each is added once, with no products
        keys = {"keys": ["u", "v", *terms], "order": [order, order] + [1] * len(terms)}
        interp |= keys | {"max_order": {("u", "v"): order}}
    path = case.folder / f"{'-'.join(map(str, ['piff', order, scale, max_snr, max_iter, *terms]))}.piff"
    config = {"model": model, "interp": interp, **CLIP, "max_iter": max_iter}
    return fit_piff([case], path, config, terms=terms, max_snr=max_snr)[0]


def piff_moffat(case: Case, beta: float) -> Draw:
    """Piff's model of the atmosphere: a Moffat whose size and shear follow Gaussian processes."""
    model = {"type": "Moffat", "beta": beta, "fastfit": True}
    interp = {"type": "GP", "kernel": "0.03**2 * RBF(500)", "optimizer": "likelihood"}
    path = case.folder / f"piff-moffat-{beta}.piff"
    return fit_piff([case], path, {"model": model, "interp": interp, **CLIP})[0]


def fit_piff(
    cases: Sequence[Case],
    path: Path,
    config: dict,
    wcs: Sequence[galsim.BaseWCS] = (galsim.PixelScale(1.0),),
    terms: Sequence[str] = (),
    max_snr: float = math.inf,
) -> list[Draw]:
    """One model of all these CCDs, drawn on each. Stars brighter than `max_snr` count as if they had it."""
    if not path.exists():
        model = piff.PSF.process(config, logger=QUIET)
        model.set_context(dict(enumerate(wcs)), None, None)
        stars = [
            star
            for chip, case in enumerate(cases)
            for star in _piff_stars(case, chip, wcs[chip], terms, max_snr)
        ]
        model.fit(stars, logger=QUIET)
        model.stars = None  # which hold megabytes each
        path.write_bytes(pickle.dumps(model))
    model = pickle.loads(path.read_bytes())

    def profile_at(chip: int, x: float, y: float, color: float | None) -> tuple[galsim.GSObject, str]:
        source = {term: {"color": color, "peak": 0.0}[term] for term in terms}
        profile, method = model.get_profile(x, y, chipnum=chip, **source)
        return wcs[chip].local().toImage(profile), method

    return [_drawing(functools.partial(profile_at, chip)) for chip in range(len(cases))]


def _piff_stars(
    case: Case, chip: int, wcs: galsim.BaseWCS, terms: Sequence[str], max_snr: float
) -> Iterator[piff.Star]:
    """With fpfpipe's sky and masks."""
    stamps, values = case.stamps, {term: case.values(term) for term in terms}
    for row in case.fitted:
        corner = {"xmin": int(stamps.x0[row]), "ymin": int(stamps.y0[row]), "wcs": wcs}
        image = galsim.Image(stamps.image[row].astype(float), **corner)
        cap = min(max_snr / float(stamps.stars.snr[row]), 1) ** 2
        weight = galsim.Image(cap * (stamps.mask[row] == 0) / float(stamps.stars.sigma[row]) ** 2, **corner)
        position = galsim.PositionD(stamps.stars.x[row], stamps.stars.y[row])
        properties = {"chipnum": chip} | ({"gain": stamps.gain} if stamps.gain > 0 else {})
        properties |= {term: float(column[row]) for term, column in values.items()}
        yield piff.Star(piff.StarData(image, position, weight=weight, properties=properties), None)


def _drawing(profile_at: Callable[[float, float, float | None], tuple[galsim.GSObject, str]]) -> Draw:
    def draw(x: float, y: float, size: int, color: float | None = None) -> np.ndarray:
        profile, method = profile_at(x, y, color)
        image = galsim.ImageD(size, size, xmin=round(x) - size // 2, ymin=round(y) - size // 2, scale=1.0)
        return profile.drawImage(image, method=method, center=(x, y)).array

    return draw


def _catalog(case: Case) -> Path:
    """Run source-extractor on the lit part of the CCD, and keep its rows for the fitted stars."""
    image, catalog = case.folder / "image.fits", case.folder / "stars.cat"
    if catalog.exists():
        return catalog
    ccd = case.read()
    stars, (x0, x1, y0, y1) = case.stamps.stars[case.fitted], ccd.bounds
    lit = np.nan_to_num(ccd.pixels[y0:y1, x0:x1], nan=np.nanmedian(ccd.pixels))
    fits.writeto(image, np.pad(lit, ((y0, 0), (x0, 0)), constant_values=np.median(lit)), overwrite=True)
    astromatic.source_extractor(
        image,
        catalog,
        vignette=_odd(9 * case.fwhm),
        DETECT_THRESH=2.5,
        ANALYSIS_THRESH=2.5,
        BACK_SIZE=128,
        PHOT_APERTURES=5 * case.fwhm,
        GAIN=np.nan_to_num(case.stamps.gain),
        SATUR_LEVEL=1e9,
    )
    image.unlink()
    with fitsio.FITS(catalog, "rw") as hdus:
        found = hdus["LDAC_OBJECTS"].read(columns=["X_IMAGE", "Y_IMAGE"])
        apart = np.hypot(found["X_IMAGE"][:, None] - 1 - stars.x, found["Y_IMAGE"][:, None] - 1 - stars.y)
        hdus["LDAC_OBJECTS"].delete_rows(np.flatnonzero(apart.min(axis=1) > case.fwhm / 2))
    return catalog


def _add_columns(catalog: Path, case: Case, terms: Sequence[str]) -> None:
    stars = case.stamps.stars
    with fitsio.FITS(catalog, "rw") as hdus:
        found = hdus["LDAC_OBJECTS"].read(columns=["X_IMAGE", "Y_IMAGE"])
        apart = np.hypot(found["X_IMAGE"][:, None] - 1 - stars.x, found["Y_IMAGE"][:, None] - 1 - stars.y)
        for term in terms:
            hdus["LDAC_OBJECTS"].insert_column(
                term.upper(), np.float32(case.values(term)[apart.argmin(axis=1)])
            )


def _odd(width: float) -> int:
    return 2 * math.ceil((width - 1) / 2) + 1
