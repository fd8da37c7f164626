"""A simulated visit as fpfpipe extracts it, and the models that fpfpipe, PSFEx and Piff fit to its stars."""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
from astropy.io import fits

from benchmarks.psf_peers import Case, Draw, fit_piff, piff_pixels, psfex
from benchmarks.psf_scores import shape_of
from benchmarks.visit_truth import GAIN, SATURATION, Visit
from fpfpipe.stages import flow
from fpfpipe.stages.centroid.settings import CentroidSettings
from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.stages.data.stamps import CcdStars, Rejection
from fpfpipe.stages.psf.settings import PsfSettings

T = TypeVar("T")

COLORS = (0.6, 2.0)  # g − i of the sources: a blue galaxy, and a red one
PLACES = 400  # over the visit


@dataclass(frozen=True)
class GalsimWcs:
    visit: Visit
    ccd: int

    def to_sky(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.visit.wcs(self.ccd).toWorld(np.asarray(x, float), np.asarray(y, float), units="deg")


@dataclass(frozen=True)
class Observed:
    """A visit's stars as fpfpipe extracts them, with their true colours. `folder` keeps all that is slow."""

    visit: Visit
    folder: Path

    @functools.cached_property
    def cases(self) -> list[Case]:
        exposure, _ = self.visit.write(self.folder)
        cases = []
        for ccd in range(self.visit.n_ccds):
            case = Case.load(self.folder / str(ccd), functools.partial(_read, exposure, ccd))
            found, true = case.stamps.stars, self.visit.catalogue(ccd)
            nearest = np.hypot(found.x[:, None] - true.x, found.y[:, None] - true.y).argmin(axis=1)
            cases.append(dataclasses.replace(case, colors=true.color[nearest]))
        return cases

    def stars(self, ccd: int, most: int | None = None) -> CcdStars:
        """With only the first so many as PSF stars."""
        stamps, wcs = self.cases[ccd].stamps, GalsimWcs(self.visit, ccd)
        if most is not None:
            rejection = stamps.stars.rejection.copy()
            rejection[self.cases[ccd].fitted[most:]] = rejection[stamps.stars.reserved] = Rejection.BLENDED
            stamps = dataclasses.replace(stamps, stars=dataclasses.replace(stamps.stars, rejection=rejection))
        frames = SkyFrames.about(stamps.stars.x, stamps.stars.y, wcs)
        return CcdStars(ccd + 1, stamps, frames, np.full(len(stamps.stars), "", object), wcs)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """(CCD, n, 2), where the models are judged."""
        shape = (self.visit.n_ccds, PLACES // self.visit.n_ccds, 2)
        return np.random.default_rng(self.visit.seed).uniform(0, self.visit.side - 1, shape)

    def shapes(self, draws: list[Draw]) -> np.ndarray:
        """T, e1 and e2 at each of COLORS and each place: (3, colour, n)."""
        found = [
            [
                shape_of(draw(x, y, 32, color=color), self.cases[0].fwhm)
                for draw, places in zip(draws, self.places, strict=True)
                for x, y in places
            ]
            for color in COLORS
        ]
        return np.moveaxis(found, -1, 0)

    @functools.cached_property
    def truth(self) -> np.ndarray:
        """The `shapes` of the true PSF."""
        true = [functools.partial(_true_stamp, self.visit, ccd) for ccd in range(self.visit.n_ccds)]
        return kept(self.folder / "truth.pickle", lambda: self.shapes(true))

    def errors(self, draws: list[Draw]) -> np.ndarray:
        """dT/T, de1 and de2, model less truth: (3, colour, n)."""
        (t, *e), (true_t, *true_e) = self.shapes(draws), self.truth
        return np.array([t / true_t - 1, *np.subtract(e, true_e)])


Fit = Callable[[Observed], list[Draw]]  # one for each CCD


def fpfpipe(
    observed: Observed,
    colors: bool = True,
    wcs: bool = True,
    method: str = CentroidSettings().method,
    thinned: Mapping[int, int | None] | None = None,
    **options: object,
) -> list[Draw]:
    """`thinned` gives the most PSF stars that some of the CCDs keep."""
    settings, matched = PsfSettings(**options), []
    for ccd, case in enumerate(observed.cases):
        stars = observed.stars(ccd, (thinned or {}).get(ccd))
        stars = stars if wcs else dataclasses.replace(stars, wcs=None)
        centroids = flow.centre_stars(stars)[method]
        matched.append(flow.match_stars(stars, centroids, case.colors if colors else None, settings=settings))
    return [fit.model.draw for fit in flow.fit_models(matched, settings)]


def peer(fit: Callable[..., Draw], **options: object) -> Fit:
    """A peer on each CCD."""
    return lambda observed: [fit(case, **options) for case in observed.cases]


def piff_over_visit(observed: Observed, white_noise: float = 0.002) -> list[Draw]:
    """Kolmogorov profiles whose size and shear follow a Gaussian process on the sky, told the true kernel."""
    visit = observed.visit
    turn = np.array([[np.cos(visit.wind), np.sin(visit.wind)], [-np.sin(visit.wind), np.cos(visit.wind)]])
    metric = turn.T @ np.diag([1 / visit.wind_stretch, visit.wind_stretch]) @ turn
    metric /= (2 * np.pi * visit.outer_scale) ** 2
    kernel = f"{visit.turbulence[1]}**2 * AnisotropicVonKarman(invLam=array({metric.tolist()}))"
    config = {
        "model": {"type": "Kolmogorov", "fastfit": True},
        "interp": {"type": "GP", "kernel": kernel, "optimizer": "none", "white_noise": white_noise},
        "max_iter": 3,
    }
    wcs = [visit.affine(ccd) for ccd in range(visit.n_ccds)]
    return fit_piff(observed.cases, observed.folder / f"piff-visit-{white_noise}.piff", config, wcs)


# The peers' settings are the best of those tried on the first seed, with its truth in view.
TERMS = ("color", "peak")
BESIDE_PEERS: Mapping[str, Fit] = {
    "fpfpipe": fpfpipe,
    "PSFEx, degree 2": peer(psfex, degree=2),
    "PSFEx, linear in position, colour and peak": peer(psfex, degree=1, terms=TERMS),
    "Piff, pixels of order 2, with colour and peak": peer(
        piff_pixels, order=2, terms=TERMS, scale=1.25, max_snr=1000, max_iter=3
    ),
    "Piff, one Gaussian process, told the true kernel": piff_over_visit,
}
BY_SETTING: Mapping[str, Fit] = {
    "fpfpipe": fpfpipe,
    "fpfpipe, no WCS": functools.partial(fpfpipe, wcs=False),
    'fpfpipe, `scope = "ccd"`': functools.partial(fpfpipe, scope="ccd"),
    "fpfpipe, no colours": functools.partial(fpfpipe, colors=False),
    "fpfpipe, each CCD alone and no terms": functools.partial(
        fpfpipe, colors=False, scope="ccd", brighter_fatter=False
    ),
}
ON_OPTICS: Mapping[str, Fit] = {
    "fpfpipe": functools.partial(fpfpipe, colors=False),
    "PSFEx, degree 3": peer(psfex, degree=3),
    "PSFEx, degree 5": peer(psfex, degree=5),
    "Piff, order 4": peer(piff_pixels, order=4, scale=1.0, max_iter=3),
}


def observe(kind: type[Visit], count: int, folder: Path, sign: int = 1) -> list[Observed]:
    name = kind.__name__ + "-twin" * (sign < 0)
    return [Observed(kind(seed, sign), folder / f"{name}-{seed}") for seed in range(count)]


def kept(path: Path, make: Callable[[], T]) -> T:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def best_possible(observed: Observed) -> np.ndarray:
    """The `errors` of a Gaussian process told the true kernel, and all but the atmosphere's pattern."""
    visit, rng = observed.visit, np.random.default_rng(0)
    stars = [case.stamps.stars[case.fitted] for case in observed.cases]
    known = np.hstack([visit.to_plane(ccd, each.x, each.y) for ccd, each in enumerate(stars)])
    wanted = np.hstack([visit.to_plane(ccd, *places.T) for ccd, places in enumerate(observed.places)])
    noise = 2 / np.concatenate([each.snr for each in stars])  # of a Gaussian's dT/T and e
    # The pixel and the optics dilute a change of the seeing, whether its cause is colour or turbulence.
    response = np.mean(np.diff(np.log(observed.truth[0]), axis=0)) / (visit.color_slope * np.diff(COLORS))
    among, to_wanted = visit.correlation(known, known), visit.correlation(wanted, known)
    errors = []
    for amplitude, at_stars, true in zip(
        response * np.array(visit.turbulence)[[0, 1, 1]],
        response * visit.atmosphere(*known),
        response * visit.atmosphere(*wanted),
        strict=True,
    ):
        weights = np.linalg.solve(among + np.diag((noise / amplitude) ** 2), rng.normal(at_stars, noise))
        errors.append([to_wanted @ weights - true] * len(COLORS))
    return np.array(errors)


def _read(exposure: Path, ccd: int) -> Ccd:
    return Ccd(fits.getdata(exposure, ccd + 1).astype(np.float32), gain=GAIN, saturation=SATURATION / GAIN)


def _true_stamp(visit: Visit, ccd: int, x: float, y: float, size: int, color: float) -> np.ndarray:
    return visit.draw(ccd, x, y, color, size)
