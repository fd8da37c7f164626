"""Stars, centroids and the PSF where there is no level locus: `python -m benchmarks.hard_fields`.

The table is explained in docs/selection.md.
"""

import argparse
import time
from typing import NamedTuple

import galsim
import numpy as np
from scipy.spatial import KDTree

from benchmarks.hard_scenes import STAR, HardScene, moffat
from benchmarks.table import print_table
from fpfpipe.stages import flow
from fpfpipe.stages.centroid.settings import CentroidSettings
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.psf.settings import PsfSettings

AIRY = galsim.Convolve(galsim.Airy(1.3, obscuration=0.33), galsim.Gaussian(0.25))
FAR = 5.0  # times its error: a companion has moved the star
CLUSTER = {"snr": (2.0, 3000.0), "slope": 0.75}

SCENES = {
    "plain": HardScene(moffat(3.5), galaxies=100, hits=30),
    "FWHM 1.0 px, with hits": HardScene(moffat(1.0), galaxies=100, hits=300),
    "FWHM 0.8 px, with hits": HardScene(moffat(0.8), galaxies=100, hits=300),
    "Gaussian of 1.0 px, with hits": HardScene(galsim.Gaussian(fwhm=1.0), hits=300),
    "Airy of 1.3 px, with hits": HardScene(AIRY, galaxies=100, hits=300),
    "hits alone": HardScene(moffat(1.0), stars=0, hits=600),
    "plate": HardScene(moffat(3.0), stars=400, slope=0.5, galaxies=60, full=800),
    "nebula": HardScene(moffat(3.5), snr=(30, 1000), nebula=300),
    "nebula, with galaxies and hits": HardScene(moffat(2.5), galaxies=100, hits=60, nebula=300),
    "nebula, FWHM 5 px": HardScene(moffat(5.0, 4.0), snr=(30, 1000), nebula=300),
    "nebula, Kolmogorov": HardScene(galsim.Kolmogorov(fwhm=3.5), snr=(30, 1000), nebula=300),
    "nebula, a halo": HardScene(0.85 * galsim.Gaussian(fwhm=3) + 0.15 * moffat(8, 2.5), nebula=300),
    "faint nebula": HardScene(moffat(3.5), snr=(30, 1000), nebula=30),
    "nebula twice as fine": HardScene(moffat(3.5), snr=(30, 1000), nebula=300, nebula_scale=7),
    "a star in 100 px": HardScene(moffat(3.0), stars=3600, snr=(10, 3000), slope=0.75),
    "a star in 25 px": HardScene(moffat(3.0), stars=14_400, snr=(5, 3000), slope=0.75),
    "a star in 5 px": HardScene(moffat(3.0), stars=72_000, **CLUSTER),
    "a bright star in 100 px": HardScene(moffat(3.5), stars=3600, snr=(20, 1000)),
    "a star in 5 px, FWHM 1.0 px": HardScene(moffat(1.0), stars=72_000, **CLUSTER),
    "a star in 10 px, Airy": HardScene(AIRY, stars=36_000, hits=100, **CLUSTER),
    "a star in 25 px, on a nebula": HardScene(
        moffat(3.0), stars=14_400, snr=(5, 3000), slope=0.75, nebula=300
    ),
    "galaxies alone": HardScene(moffat(3.0), side=400, stars=0, galaxies=800),
    "Bayer filter": HardScene(moffat(2.5), stars=300, colors=0.25),
}


class Score(NamedTuple):
    stars: int
    impostors: float  # their share of the PSF stars
    size: float  # dT/T, the model less the truth
    shape: float  # the larger of de1 and de2
    peak: float  # the model's over the truth's, less one
    pull: float  # rms of the PSF stars' unflagged centroids from the truth, in units of their errors
    far: float  # the share of them that is beyond FAR, and not in the rms
    seconds: float  # of CPU, to extract the stars
    notes: tuple[str, ...]


def score(scene: HardScene, seed: int = 0) -> Score:
    ccd, truth = scene.expose(seed)
    start = time.process_time()
    stars, extraction = flow.find_stars(ccd, ExtractSettings())
    seconds = time.process_time() - start
    centroids = flow.centre_stars(stars)[CentroidSettings().method]
    (fit,) = flow.fit_models([flow.match_stars(stars, centroids, settings=PsfSettings())], PsfSettings())
    found, notes = stars.stamps.stars, extraction.notes + fit.notes
    if fit.model is None:
        return Score(int(found.psf_star.sum()), *[np.nan] * 6, seconds, notes)

    # Of the sources that could be meant, the brightest.
    distance, rows = KDTree(np.column_stack([truth.x, truth.y])).query(np.column_stack([found.x, found.y]), 4)
    rows = rows.clip(0, len(truth) - 1)
    brightest = np.argmax(truth.snr[rows] * (distance < 1), axis=1)
    match = truth[rows[np.arange(len(rows)), brightest]]
    right = (match.kind == STAR) & (distance[:, 0] < 1)
    pulls = np.array([(centroids.x - match.x) / centroids.x_err, (centroids.y - match.y) / centroids.y_err])
    pulls = abs(pulls[:, found.psf_star & right & centroids.usable])
    pull, far = np.sqrt(np.mean(pulls[pulls < FAR] ** 2)), np.mean(pulls >= FAR)

    places = np.random.default_rng(0).uniform(0.15, 0.85, (16, 2)) * scene.side
    model, true = (
        np.mean([_moments(each.draw(x, y, 32)) for x, y in places], axis=0) for each in (fit.model, scene)
    )
    size, _, _, peak = model / true - 1
    shape = max(model[1:3] - true[1:3], key=abs)
    return Score(
        int(found.psf_star.sum()),
        np.mean(~right[found.psf_star]),
        size,
        shape,
        peak,
        pull,
        far,
        seconds,
        notes,
    )


def _moments(stamp: np.ndarray) -> tuple[float, float, float, float]:
    """T, e1, e2 and the peak. A sharp star is smoothed first, so that it has adaptive moments at all."""
    peak, added = stamp.max() / stamp.sum(), 0.0
    if peak > 0.12:
        taps = np.array([0.25, 0.5, 0.25])
        stamp = np.apply_along_axis(np.convolve, 0, stamp, taps, "same")
        stamp, added = np.apply_along_axis(np.convolve, 1, stamp, taps, "same"), 1.0
    found = galsim.Image(np.ascontiguousarray(stamp, float)).FindAdaptiveMom(guess_sig=1.5)
    shape = found.observed_shape
    t = 2 * found.moments_sigma**2 / np.sqrt(1 - shape.e**2)
    return t - added, shape.e1 * t / (t - added), shape.e2 * t / (t - added), peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the scenes whose names hold one of these")
    parser.add_argument("--seeds", type=int, default=3, help="images of each scene")
    parser.add_argument("--notes", action="store_true", help="print each image's notes")
    options, rows = parser.parse_args(), []
    for name, scene in SCENES.items():
        if options.words and not any(word in name for word in options.words):
            continue
        scores = [score(scene, seed) for seed in range(options.seeds)]
        if options.notes:
            print(name, *(each.notes for each in scores), sep="\n  ")
        stars, *figures, _ = np.mean([each[:-1] for each in scores], axis=0)
        formats = ".1%", "+.3f", "+.3f", "+.3f", ".2f", ".1%"
        cells = [
            "–" if np.isnan(value) else format(value, spec)
            for value, spec in zip(figures, formats, strict=True)
        ]
        rows.append([name, f"{stars:.0f}", *cells, f"{1000 * min(each.seconds for each in scores):.0f}"])
    print_table(
        ["scene", "PSF stars", "impostors", "dT/T", "de", "peak", "pull", "beyond 5σ", "extract, ms"], rows
    )


if __name__ == "__main__":
    main()
