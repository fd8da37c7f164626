"""PSF models of a whole visit, and of one CCD with strong optics, against the true PSF of faint sources.

Needs source-extractor and psfex. Drawing a visit and fitting the peers to it takes a few minutes; with
--keep, a second run uses the same images and the same models of theirs.
"""

import argparse
import dataclasses
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks import astromatic
from benchmarks.psf_scores import rms
from benchmarks.table import print_table
from benchmarks.visit_models import (
    BESIDE_PEERS,
    BY_SETTING,
    COLORS,
    ON_OPTICS,
    GalsimWcs,
    Observed,
    best_possible,
    fpfpipe,
    observe,
)
from benchmarks.visit_truth import Corrected, Dense, StrongOptics, Visit
from fpfpipe.stages import flow
from fpfpipe.stages.psf.placement import footprint
from fpfpipe.stages.psf.settings import PsfSettings

CORNER = 0.7  # of the way from the middle to the edge, along both axes


def beside_peers(folder: Path, visits: int) -> None:
    observed = observe(Visit, visits, folder)
    _print_errors({name: [each.errors(fit(each)) for each in observed] for name, fit in BESIDE_PEERS.items()})


def by_setting(folder: Path, visits: int) -> None:
    observed = observe(Visit, visits, folder)
    errors = {name: [each.errors(fit(each)) for each in observed] for name, fit in BY_SETTING.items()}
    _print_errors(errors | {"the best possible": [best_possible(each) for each in observed]})


def on_corrected_images(folder: Path, visits: int) -> None:
    """Without brighter-fatter in the images, its term should vanish."""
    errors, found = {"default": [], "`brighter_fatter = false`": []}, 0
    for observed in observe(Corrected, visits, folder):
        draws = fpfpipe(observed)
        found += draws[0].__self__.brighter_fatter is not None
        errors["default"].append(observed.errors(draws))
        errors["`brighter_fatter = false`"].append(observed.errors(fpfpipe(observed, brighter_fatter=False)))
    print(f"{found} of {visits} visits got a term.\n")
    _print_errors(errors)


def with_few_stars(folder: Path, visits: int) -> None:
    """On a CCD in the middle, which is upside down, when it has lost stars."""
    observed = observe(Visit, visits, folder)

    def errors(each: Observed, ccd: int, count: int | None) -> np.ndarray:
        return np.split(each.errors(fpfpipe(each, thinned={ccd: count})), each.visit.n_ccds, axis=2)[ccd]

    counts = {"all its stars": None, "two stars": 2, "none": 0}
    _print_errors({name: [errors(each, 5, count) for each in observed] for name, count in counts.items()})


def on_strong_optics(folder: Path, visits: int) -> None:
    observed, rows = observe(StrongOptics, visits, folder), []
    corner = np.concatenate(
        [abs(2 * each.places[0] / each.visit.side - 1).min(axis=1) > CORNER for each in observed]
    )
    for name, fit in ON_OPTICS.items():
        t, *e = np.concatenate([each.errors(fit(each))[:, 0] for each in observed], axis=1)
        scatters = rms(t), rms(*e), rms(*(each[corner] for each in e))
        rows.append([name, f"{np.nanmean(t):+.4f}", *(f"{scatter:.4f}" for scatter in scatters)])
    print_table(["model", "mean dT/T", "rms dT/T", "rms de", "rms de, corners"], rows)


def by_size(folder: Path, _: int) -> None:
    """The cost of the step that joins the CCDs, for cameras that are tiled with those of one dense visit."""
    (observed,), settings, rows = observe(Dense, 1, folder), PsfSettings(), []
    seen = [observed.stars(ccd) for ccd in range(observed.visit.n_ccds)]
    matched = [flow.match_stars(each, flow.centre_stars(each)["pooled"], settings=settings) for each in seen]
    for shape in ((3, 4), (6, 8), (9, 21)):
        camera = dataclasses.replace(observed.visit, rows=shape[0], columns=shape[1])
        ccds = [
            dataclasses.replace(
                ccd := matched[i % len(matched)], footprint=footprint(GalsimWcs(camera, i), ccd.bounds)
            )
            for i in range(camera.n_ccds)
        ]
        flow.fit_models(ccds[:2], settings)  # loads the kernels
        start = time.process_time()
        flow.fit_models(ccds, settings)
        seconds, stars = time.process_time() - start, sum(len(ccd.stars) for ccd in ccds)
        rows.append([len(ccds), f"{stars:,}", f"{seconds:.1f}", f"{1e3 * seconds / len(ccds):.0f}"])
    print_table(["CCDs", "stars", "CPU seconds", "ms for each CCD"], rows)


def _print_errors(errors: Mapping[str, list[np.ndarray]]) -> None:
    """Each model has a list of what `Observed.errors` gives."""
    rows = []
    for name, visits in errors.items():
        t, *e = np.concatenate(visits, axis=2)
        rows.append(
            [name, *(f"{mean:+.4f}" for mean in np.nanmean(t, axis=1)), f"{rms(t):.4f}", f"{rms(*e):.4f}"]
        )
    print_table(["model", *(f"mean dT/T, g − i = {color}" for color in COLORS), "rms dT/T", "rms de"], rows)


# Each with the number of visits that it takes by default.
TABLES = {
    "peers": (beside_peers, 2),
    "settings": (by_setting, 6),
    "few": (with_few_stars, 6),
    "corrected": (on_corrected_images, 2),
    "optics": (on_strong_optics, 1),
    "cost": (by_size, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, help="the tables to print")
    parser.add_argument("--visits", type=int, help="for each table")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep the images and the peers' models here"
    )
    options = parser.parse_args()
    if not astromatic.installed():
        parser.error("install source-extractor and psfex")
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.only or TABLES:
            table, visits = TABLES[name]
            table(options.keep or Path(temporary), options.visits or visits)


if __name__ == "__main__":
    main()
