"""PSF models of a whole visit, and of one CCD with strong optics, against the true PSF of faint sources."""

import dataclasses
import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.psf_peers import Case, Draw, piff_pixels, psfex
from benchmarks.psf_scores import rms, shape_of
from benchmarks.table import print_table
from benchmarks.visit_truth import GAIN, SATURATION, StrongOptics, Visit
from fpfpipe.stages import flow
from fpfpipe.stages.centroid.settings import CentroidSettings
from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.stages.data.stamps import CcdStars
from fpfpipe.stages.psf.settings import PsfSettings

COLORS = (0.6, 2.0)  # g − i of the sources: a blue galaxy, and a red one
PLACES = 400  # over the visit
CORNER = 0.7  # of the way from the middle to the edge, along both axes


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

    def stars(self, ccd: int) -> CcdStars:
        stamps, wcs = self.cases[ccd].stamps, GalsimWcs(self.visit, ccd)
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

    def errors(self, draws: list[Draw]) -> np.ndarray:
        """dT/T, de1 and de2, model less truth: (3, colour, n)."""
        saved = self.folder / "truth.pickle"
        if not saved.exists():
            true = [functools.partial(_true_stamp, self.visit, ccd) for ccd in range(self.visit.n_ccds)]
            saved.write_bytes(pickle.dumps(self.shapes(true)))
        (t, *e), (true_t, *true_e) = self.shapes(draws), pickle.loads(saved.read_bytes())
        return np.array([t / true_t - 1, *np.subtract(e, true_e)])


Fit = Callable[[Observed], list[Draw]]  # one for each CCD


def fpfpipe(
    observed: Observed, colors: bool = True, method: str = CentroidSettings().method, **options: object
) -> list[Draw]:
    settings, matched = PsfSettings(**options), []
    for ccd, case in enumerate(observed.cases):
        stars = observed.stars(ccd)
        centroids = flow.centre_stars(stars)[method]
        matched.append(flow.match_stars(stars, centroids, case.colors if colors else None, settings=settings))
    return [fit.model.draw for fit in flow.fit_models(matched, settings)]


def peer(fit: Callable[..., Draw], colors: bool, below: float = 0, **options: object) -> Fit:
    """A peer on each CCD: with a colour term or not, and perhaps only on the stars `below` a peak."""

    def on_ccd(case: Case) -> Draw:
        case = case if colors else dataclasses.replace(case, colors=None)
        return fit(case.below(below) if below else case, **options)

    return lambda observed: [on_ccd(case) for case in observed.cases]


# The tuned settings are the best of those tried on another seed, with its truth in view.
ON_VISIT: Mapping[str, Fit] = {}
ON_OPTICS: Mapping[str, Fit] = {}


def _read(exposure: Path, ccd: int) -> Ccd:
    return Ccd(fits.getdata(exposure, ccd + 1).astype(np.float32), gain=GAIN, saturation=SATURATION / GAIN)


def _true_stamp(visit: Visit, ccd: int, x: float, y: float, size: int, color: float) -> np.ndarray:
    return visit.draw(ccd, x, y, color, size)
