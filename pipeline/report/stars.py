"""One visit's tables, joined into the quantities that the report shows.

Pairs are complex numbers: x + iy for a position or an offset, e1 + i e2 for an ellipticity. What a stage has
not measured is NaN.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.centroids import CentroidFlag
from fpfpipe.stages.data.focal_plane import Pairs
from fpfpipe.stages.numerics import arrays
from fpfpipe.stages.numerics.arrays import Doubles
from fpfpipe.stages.numerics.robust import MAD_TO_SIGMA
from fpfpipe.store.records import CENTROIDS, SHAPES, SOURCES, STAGE_OF, CcdRecord, Record, VisitRecord
from fpfpipe.store.root import Store
from fpfpipe.store.stamps import IDS_PER_CCD
from fpfpipe.store.tables import Columns, read_arrow, to_columns

# Above this SNR a residual is more the model's error than the star's noise, so its weight stops growing.
# It is also the zero of the magnitudes by which visits are stacked.
BRIGHT_SNR = 100.0
OUTLIER_SIGMA = 5.0  # a residual beyond this is a double star or a defect, and is left out of the means

_MIN_FOR_SCATTER = 10  # stars


@dataclass(frozen=True)
class Rows(arrays.Columns):
    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Candidates(Rows):
    """Every source that was considered."""

    magnitude: Doubles
    fwhm: Doubles
    rejection: NDArray[np.object_]  # "" for a PSF star


@dataclass(frozen=True)
class Stars(Rows):
    """The PSF stars."""

    visit: NDArray[np.object_]
    detector: NDArray[np.object_]
    exposure: NDArray[np.object_]
    ccd: NDArray[np.int32]
    star_id: NDArray[np.int64]
    position: Pairs  # on the CCD
    ra: Doubles
    dec: Doubles
    # The local WCS: a step z on the CCD is conformal * z + mirrored * conj(z) on the sky, as west + i north.
    conformal: Pairs
    mirrored: Pairs
    magnitude: Doubles
    snr: Doubles
    reserved: NDArray[np.bool_]
    weight: Doubles  # from 0 to 1; 0 for an outlier
    offset: Pairs  # first moment less core, pooled over the CCD
    own_offset: Pairs  # the same from the star alone
    fwhm: Doubles
    e: Pairs  # the star's, in the pixel frame
    model_e: Pairs
    dt: Doubles  # (T of the star − T of the model) / T of the model
    chi2: Doubles
    # The model is that for the star's own colour and peak. The terms are what each adds to a faint source of
    # the median colour, in δT/T and in e.
    color: Doubles
    color_t: Doubles
    color_e: Pairs
    peak: Doubles  # electrons
    peak_t: Doubles
    peak_e: Pairs

    @property
    def de(self) -> Pairs:
        return self.e - self.model_e

    def by_detector(self) -> Iterator[tuple[str, Self]]:
        """A detector's stars lie side by side."""
        starts = [0, *np.flatnonzero(self.detector[1:] != self.detector[:-1]) + 1] if len(self) else []
        for start, end in itertools.pairwise([*starts, len(self)]):
            yield self.detector[start], self[start:end]


def ccds_of(visit: VisitRecord) -> dict[str, tuple[Record, CcdRecord]]:
    """By detector, in the order of their stamps. Should a name come twice, its file and HDU are added."""
    found: dict[str, tuple[Record, CcdRecord]] = {}
    for record in visit.exposures:
        for ccd in record.ccds:
            name = ccd.detector or str(ccd.hdu)
            found[f"{name} ({record.exposure}, {ccd.hdu})" if name in found else name] = record, ccd
    return found


def read_visit(store: Store, visit: VisitRecord, *, stacked: bool) -> tuple[Candidates, Stars]:
    """With `stacked`, take out the seeing and the depth: FWHM and magnitudes are relative to the stars'."""
    sources = _read(store, visit, SOURCES)
    is_star = sources["rejection"] == ""
    flux, fwhm = (
        np.where(sources[name] > 0, sources[name], np.nan).astype(float) for name in ("flux", "fwhm")
    )
    if stacked:
        typical = is_star if is_star.any() else sources["snr"] > 0
        flux /= BRIGHT_SNR * median(flux[typical] / sources["snr"][typical])
        fwhm /= median(fwhm[typical])
    candidates = Candidates(-2.5 * np.log10(flux), fwhm, sources["rejection"])

    sources = {name: column[is_star] for name, column in sources.items()}
    centroids, shapes = (_Joined(store, visit, name, sources["key"]) for name in (CENTROIDS, SHAPES))
    conformal, mirrored = local_wcs(sources)
    ccds, number = ccds_of(visit), sources["key"] // IDS_PER_CCD
    models = [ccd.psf or {} for _, ccd in ccds.values()]

    def term(name: str, key: str) -> Any:
        return np.array([(model.get(name) or {}).get(key, 0.0) for model in models], float)[number]

    color, peak = shapes["color"], shapes["peak"]
    redder = color - term("color", "median")
    stars = Stars(
        visit=np.full(len(number), visit.visit, object),
        detector=np.array(list(ccds), object)[number],
        exposure=np.array([record.exposure for record, _ in ccds.values()], object)[number],
        **{name: sources[name] for name in ("ccd", "star_id", "ra", "dec", "reserved")},
        position=sources["x"] + 1j * sources["y"],
        conformal=conformal,
        mirrored=mirrored,
        magnitude=candidates.magnitude[is_star],
        snr=sources["snr"].astype(float),
        weight=1 / (1 + (BRIGHT_SNR / sources["snr"].astype(float).clip(1)) ** 2),
        offset=_centroid(centroids, "pooled") - _centroid(centroids, "poly"),
        own_offset=_centroid(centroids, "fpf3") - _centroid(centroids, "poly"),
        fwhm=fwhm[is_star],
        e=shapes["star_e1"] + 1j * shapes["star_e2"],
        model_e=shapes["model_e1"] + 1j * shapes["model_e2"],
        dt=shapes["star_t"] / shapes["model_t"] - 1,
        chi2=shapes["chi2"],
        color=color,
        color_t=redder * term("color", "t"),
        color_e=redder * (term("color", "e1") + 1j * term("color", "e2")),
        peak=peak,
        peak_t=peak * term("brighter_fatter", "t"),
        peak_e=peak * (term("brighter_fatter", "e1") + 1j * term("brighter_fatter", "e2")),
    )
    return candidates, without_outliers(stars)


def _read(store: Store, visit: VisitRecord, name: str) -> Columns:
    """With a `key` that is unique in the visit: as star_id, but from the CCD's row in `ccds_of`."""
    table = to_columns(read_arrow(store.objects, visit.key(name)))
    # The table of a lone file is all its own, and in format 1 may lack the column.
    shared = visit.exposures[0].shares_objects
    numbers = {
        (record.exposure if shared else "", ccd.hdu): number
        for number, (record, ccd) in enumerate(ccds_of(visit).values())
    }
    ccds = zip(table["exposure"] if shared else itertools.repeat(""), table["ccd"].tolist(), strict=False)
    number = np.array([numbers.get(ccd, -1) for ccd in ccds], np.int64)
    table["key"] = number * IDS_PER_CCD + table["star_id"] % IDS_PER_CCD
    return {name: column[number >= 0] for name, column in table.items()}  # the others moved to another visit


def local_wcs(sources: Columns) -> tuple[Pairs, Pairs]:
    """`Stars.conformal` and `Stars.mirrored`, from the stored slopes."""
    along_x, along_y = (-sources[f"east_{axis}"] + 1j * sources[f"north_{axis}"] for axis in "xy")
    return (along_x - 1j * along_y) / 2, (along_x + 1j * along_y) / 2


class _Joined:
    """A later stage's table, in the order of the given stars. A column that format 1 lacks is NaN."""

    def __init__(self, store: Store, visit: VisitRecord, name: str, key: NDArray[np.int64]) -> None:
        self.table = _read(store, visit, name) if STAGE_OF[name] in visit.stages else {"key": key[:0]}
        _, self.rows, self.their_rows = np.intersect1d(key, self.table["key"], return_indices=True)
        self.length = len(key)

    def __getitem__(self, name: str) -> Doubles:
        column = np.full(self.length, np.nan)
        if name in self.table:
            column[self.rows] = self.table[name][self.their_rows]
        return column


def _centroid(centroids: _Joined, method: str) -> Pairs:
    usable = np.isin(centroids[f"flags_{method}"], [0, CentroidFlag.FALLBACK])
    return np.where(usable, centroids[f"x_{method}"] + 1j * centroids[f"y_{method}"], np.nan)


def without_outliers(stars: Stars) -> Stars:
    outlier = np.zeros(len(stars), bool)
    # Fitted stars may sit far nearer the model than reserved ones do, so each kind has its own scatter.
    for kind in (stars.reserved, ~stars.reserved):
        if len(own := stars[kind]) >= _MIN_FOR_SCATTER:
            for residual in (own.dt, own.de.real, own.de.imag):
                outlier[kind] |= _pulls(residual, own.snr) > OUTLIER_SIGMA
    return dataclasses.replace(stars, weight=np.where(outlier, 0, stars.weight))


def _pulls(residual: Doubles, snr: Doubles) -> Doubles:
    """The scatter is made of the model's error, seen in bright stars, and of noise, seen in faint ones."""
    distance, bright = np.abs(residual - median(residual)), snr > np.median(snr)
    scatter = np.hypot(median(distance[bright]), median((distance * snr)[~bright]) / snr.clip(1))
    return distance / (MAD_TO_SIGMA * scatter).clip(1e-9)


def median(values: Doubles) -> float:
    """Of the finite values; NaN, with no warning, without any."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan
