"""The rho statistics (Rowe 2010; Jarvis et al. 2016): how the model's errors correlate over a separation."""

import math
from typing import Any

import numpy as np

from fpfpipe.report.running import BinnedMean
from fpfpipe.report.stars import Stars
from fpfpipe.stages.data.focal_plane import Pairs
from fpfpipe.stages.numerics.arrays import Doubles

# The two fields that each statistic correlates. "size" is e δT/T.
FIELDS = {1: ("de", "de"), 2: ("e", "de"), 3: ("size", "size"), 4: ("de", "size"), 5: ("e", "size")}

_BINS = 12
_DECADES = 2.2  # of separation, down from the width of the field; closer pairs are too few
_MIN_FOR_SCATTER = 5  # visits
_BIN_SLOP = 0.5  # TreeCorr's tolerance, in bins: far inside the noise, and several times as fast as none


class Rho:
    """Sums over the pairs of stars within one visit: on the sky, or without a WCS within one CCD."""

    def __init__(self, typical: Stars) -> None:
        """The separations suit the visit `typical`. ImportError without TreeCorr."""
        import treecorr

        self._treecorr = treecorr
        self.on_sky = bool(np.isfinite(typical.ra).any())
        self.unit = "arcmin" if self.on_sky else "pixels"
        self.edges = _width(typical, self.on_sky) * np.logspace(-_DECADES, 0, _BINS + 1)
        self.n_stars = self.n_visits = 0
        self._means = {number: BinnedMean(_BINS) for number in FIELDS}  # over the visits
        self._shot = {number: np.zeros(_BINS) for number in FIELDS}  # sums of weight² × variance

    def add(self, stars: Stars) -> None:
        usable = np.isfinite(stars.de + stars.dt) & (stars.weight > 0)
        stars = stars[usable & np.isfinite(stars.ra)] if self.on_sky else stars[usable]
        groups = [stars] if self.on_sky else [own for _, own in stars.by_detector()]
        groups = [group for group in groups if len(group) > 1]
        for group in groups:
            self._add_pairs(group)
        self.n_stars += sum(map(len, groups))
        self.n_visits += bool(groups)

    def _add_pairs(self, stars: Stars) -> None:
        options: dict[str, Any] = {}
        if self.on_sky:
            e, model_e = (on_sky(each, stars.conformal, stars.mirrored) for each in (stars.e, stars.model_e))
            where = {"ra": stars.ra, "dec": stars.dec, "ra_units": "deg", "dec_units": "deg"}
            options["sep_units"] = self.unit
        else:
            e, model_e, where = stars.e, stars.model_e, {"x": stars.position.real, "y": stars.position.imag}
        catalogues = {
            name: self._treecorr.Catalog(**where, w=stars.weight, g1=field.real, g2=field.imag)
            for name, field in {"e": e, "de": e - model_e, "size": e * stars.dt}.items()
        }
        for number, (first, second) in FIELDS.items():
            pairs = self._treecorr.GGCorrelation(
                min_sep=self.edges[0], max_sep=self.edges[-1], nbins=_BINS, bin_slop=_BIN_SLOP, **options
            )
            pairs.process(catalogues[first], None if first == second else catalogues[second], num_threads=1)
            self._means[number].add(np.arange(_BINS), pairs.xip, pairs.weight)
            self._shot[number] += pairs.weight**2 * pairs.varxip

    @property
    def separation(self) -> Doubles:
        return np.sqrt(self.edges[1:] * self.edges[:-1])

    def statistic(self, number: int) -> tuple[Doubles, Doubles]:
        """ξ+ at each separation, and its error. NaN where there are no pairs.

        Shot noise is only a floor, since the PSF's shape is coherent. The visits' scatter holds the rest.
        """
        means = self._means[number]
        shot = np.sqrt(self._shot[number]) / np.where(means.count > 0, means.weight, np.nan)
        return means.mean.real, np.fmax(shot, np.where(means.count >= _MIN_FOR_SCATTER, means.error, np.nan))


def on_sky(e: Pairs, conformal: Pairs, mirrored: Pairs) -> Pairs:
    """An ellipticity <z²> / <|z|²> after the local WCS has taken z to conformal * z + mirrored * conj(z)."""
    square = conformal**2 * e + mirrored**2 * e.conj() + 2 * conformal * mirrored
    size = np.abs(conformal) ** 2 + np.abs(mirrored) ** 2 + 2 * (conformal * mirrored.conj() * e).real
    return square / size


def _width(stars: Stars, on_sky: bool) -> float:
    """The diagonal of the stars' range, in arcmin or in pixels."""
    if not on_sky:
        return max(1.0, math.hypot(np.ptp(stars.position.real), np.ptp(stars.position.imag)))
    stars = stars[np.isfinite(stars.ra)]
    east = ((stars.ra - stars.ra[0] + 180) % 360 - 180) * np.cos(np.radians(stars.dec))
    return max(0.01, 60 * math.hypot(np.ptp(east), np.ptp(stars.dec)))
