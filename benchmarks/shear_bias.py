"""The shear bias that a PSF model adds: m, c and the leakage of the PSF's ellipticity.

Galaxies of known shear are drawn with the true PSF of the visits of `psf_visit`, and measured by GalSim's
HSM (re-Gaussianization; Hirata and Seljak 2003) once with that PSF and once with a model. The estimator's
own bias cancels in the difference.

Each visit has a twin whose atmosphere and noise are reversed. What a survey averages away over its many
visits cancels within a pair, and the bias is left. Needs source-extractor and psfex.
"""

import argparse
import functools
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import galsim
import numpy as np

from benchmarks import astromatic
from benchmarks.psf_peers import Draw
from benchmarks.table import print_table
from benchmarks.visit_models import BESIDE_PEERS, BY_SETTING, Fit, Observed, fpfpipe, kept, observe
from benchmarks.visit_truth import PIXEL, Visit
from fpfpipe.stages.centroid.settings import METHODS

GALAXIES = 300  # on each visit
COLORS = (0.2, 0.7, 2.0)  # g − i: the least, the commonest and the most
SIZES = (0.4, 0.7)  # half-light radii of the exponential discs, in FWHM of the seeing
INTRINSIC = 0.25  # |g| of each disc, which is drawn twice, at right angles, so that its own shape cancels
SHEAR = 0.02 + 0.02j  # each pair is drawn with this and with its opposite
GALAXY_STAMP, PSF_STAMP = 48, 32  # px

OURS: Mapping[str, Fit] = {
    **{f"fpfpipe, `{method}` centroids": functools.partial(fpfpipe, method=method) for method in METHODS},
    **{name: fit for name, fit in BY_SETTING.items() if "no colours" in name or "no terms" in name},
}
PEERS = {name: fit for name, fit in BESIDE_PEERS.items() if fit is not fpfpipe}
# Each with the pairs of visits that it takes by default. Piff takes minutes for each.
TABLES = {"fpfpipe": (OURS, 4), "peers": (PEERS, 2)}


@dataclass(frozen=True)
class Galaxy:
    """One source, without noise. The CCDs are upright or upside down, so their shears are the sky's."""

    ccd: int
    x: float
    y: float
    color: float
    images: np.ndarray  # (shear, turn, y, x)
    psf: np.ndarray  # the true one

    def measure(self, psf: np.ndarray) -> tuple[complex, complex, complex]:
        """The distortion e1 + i e2 that HSM finds for each of the two shears, and the PSF's own g."""
        kernel = galsim.Image(np.ascontiguousarray(psf / psf.sum(), float))
        found = [
            [galsim.hsm.EstimateShear(galsim.Image(image), kernel, guess_sig_gal=2.5) for image in pair]
            for pair in self.images
        ]
        plus, minus = (
            np.mean([each.corrected_e1 + 1j * each.corrected_e2 for each in pair]) for pair in found
        )
        return plus, minus, found[0][0].psf_shape.shear


class Bias(NamedTuple):
    """g measured with the model, less g with the true PSF, is m g + c, and α of that follows the PSF's g."""

    m: float
    c1: float
    c2: float
    alpha: float  # against the model's g, which is all that a survey has
    true_alpha: float  # against the true g


def draw_galaxies(visit: Visit, count: int) -> list[Galaxy]:
    rng, galaxies = np.random.default_rng([visit.seed, 1]), []
    for ccd in np.arange(count) % visit.n_ccds:
        (x, y), color = rng.uniform(0, visit.side - 1, 2), rng.triangular(*COLORS)
        disc = galsim.Exponential(half_light_radius=rng.uniform(*SIZES) * visit.fwhm / PIXEL)
        psf, own = visit.psf(ccd, x, y, color), INTRINSIC * np.exp(2j * np.pi * rng.uniform())
        images = [
            [
                _stamp(galsim.Convolve(_sheared(_sheared(disc, turn), shear), psf), x, y)
                for turn in (own, -own)
            ]
            for shear in (SHEAR, -SHEAR)
        ]
        galaxies.append(Galaxy(ccd, x, y, color, np.array(images), _stamp(psf, x, y, PSF_STAMP)))
    return galaxies


def measure(galaxies: list[Galaxy], draws: list[Draw] | None = None) -> np.ndarray:
    """(3, n), as `Galaxy.measure` gives them: with a model for each CCD, or else with the true PSF."""
    return np.transpose(
        [
            each.measure(draws[each.ccd](each.x, each.y, PSF_STAMP, color=each.color) if draws else each.psf)
            for each in galaxies
        ]
    )


def bias(model: np.ndarray, true: np.ndarray) -> Bias:
    """From what `measure` gives. The response to shear is that of the estimator with the true PSF."""
    response, true_response = (np.mean(((each[0] - each[1]) / (2 * SHEAR)).real) for each in (model, true))
    added = np.mean(model[:2] - true[:2], axis=0) / true_response
    slopes = (np.vdot(g - g.mean(), added).real / (len(g) * g.var()) for g in (model[2], true[2]))
    return Bias(response / true_response - 1, added.mean().real, added.mean().imag, *slopes)


def on_visit(observed: Observed, models: Mapping[str, Fit]) -> list[Bias]:
    galaxies = kept(observed.folder / "galaxies.pickle", lambda: draw_galaxies(observed.visit, GALAXIES))
    true = measure(galaxies)
    return [bias(measure(galaxies, fit(observed)), true) for fit in models.values()]


def _sheared(profile: galsim.GSObject, g: complex) -> galsim.GSObject:
    return profile.shear(g1=g.real, g2=g.imag)


def _stamp(profile: galsim.GSObject, x: float, y: float, size: int = GALAXY_STAMP) -> np.ndarray:
    image = galsim.ImageD(size, size, xmin=round(x) - size // 2, ymin=round(y) - size // 2, scale=1.0)
    return profile.drawImage(image, center=(x, y)).array


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, help="the tables to print")
    parser.add_argument("--pairs", type=int, help="of visits; at least 2, for the errors")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="as for psf_visit, and shared with it")
    options = parser.parse_args()
    if not astromatic.installed():
        parser.error("install source-extractor and psfex")
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.only or TABLES:
            (models, pairs), folder = TABLES[name], options.keep or Path(temporary)
            twins = (observe(Visit, options.pairs or pairs, folder, sign) for sign in (1, -1))
            biases = np.array([[on_visit(observed, models) for observed in visits] for visits in twins])
            _print_biases(list(models), biases * [1e3, 1e4, 1e4, 1, 1])


def _print_biases(names: list[str], biases: np.ndarray) -> None:
    """`biases` is (twin, pair, model, figure)."""
    pairs, rows = biases.mean(axis=0), []
    means, errors = pairs.mean(axis=0), pairs.std(axis=0, ddof=1) / np.sqrt(len(pairs))
    chance = np.sqrt(np.mean((biases - means) ** 2, axis=(0, 1)))
    for name, mean, error, (m, c1, c2, _, _) in zip(names, means, errors, chance, strict=True):
        figures = (f"{a:+.{n}f} ± {b:.{n}f}" for a, b, n in zip(mean, error, (2, 2, 2, 3, 3), strict=True))
        rows.append([name, *figures, f"{m:.1f}, {np.hypot(c1, c2) / np.sqrt(2):.1f}"])
    header = ["m × 10³", "c1 × 10⁴", "c2 × 10⁴", "α, model's g", "α, true g", "one visit's scatter in m, c"]
    print_table(["model", *header], rows)


if __name__ == "__main__":
    main()
