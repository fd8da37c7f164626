"""PSF models against the truth, on simulated CCDs, at places where no star is."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from benchmarks.psf_peers import Case, Draw, fpfpipe, piff_moffat, piff_pixels, psfex
from benchmarks.psf_scores import Miss, miss, rms
from benchmarks.table import print_table
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.psf.settings import INTERPOLATORS
from fpfpipe.stages.simulate.ccd import Scene, simulate_ccd
from fpfpipe.stages.simulate.field import PsfField

Models = Mapping[str, Callable[[Case], Draw]]

PLACES = 50  # on each CCD
OPTICS = {"size_gradient": 0.15, "shear": 0.02 + 0.01j, "shear_gradient": 0.06}
FIELDS = {
    "smooth": functools.partial(PsfField.with_coma, 3.6, 0.3, **OPTICS),
    "atmosphere": functools.partial(PsfField.with_coma, 3.6, 0.3, turbulence=0.02, **OPTICS),
}
# The best of the settings tried on another CCD of each field, with its truth in view.
PEERS: Mapping[str, Models] = {
    "smooth": {
        "PSFEx, degree 2": functools.partial(psfex, degree=2, accuracy=0.001),
        "Piff, pixels, order 2": functools.partial(piff_pixels, order=2),
    },
    "atmosphere": {
        "PSFEx, degree 6": functools.partial(psfex, degree=6, sampling=1.0),
        "Piff, Moffat, Gaussian process": functools.partial(piff_moffat, beta=3),
    },
}
HEADER = ["mean dT/T", "rms dT/T", "rms de", "rms in pixels"]


def beside_peers(folder: Path, ccds: int) -> None:
    rows = []
    for field, peers in PEERS.items():
        scores = _score(folder, field, ccds, {"fpfpipe": fpfpipe, **peers})
        rows += [[field, name, *_figures(score)] for name, score in scores.items()]
    print_table(["field", "model", *HEADER], rows)


def by_centroider(folder: Path, ccds: int) -> None:
    models = {method: functools.partial(fpfpipe, method=method) for method in METHODS}
    scores = _score(folder, "smooth", ccds, models)
    rows = [[name, *_figures(score), f"{rms(score.shift):.4f}"] for name, score in scores.items()]
    print_table(["centroids", *HEADER, "origin (px)"], rows)


def by_setting(folder: Path, ccds: int) -> None:
    models = {"default": fpfpipe, 'basis = "pixels"': functools.partial(fpfpipe, basis="pixels")}
    models |= {f'interpolator = "{k}"': functools.partial(fpfpipe, interpolator=k) for k in INTERPOLATORS}
    scores = [_score(folder, field, ccds, models) for field in FIELDS]
    rows = [[name, *(figure for field in scores for figure in _figures(field[name])[1:])] for name in models]
    print_table(["setting", *(f"{field}: {title}" for field in FIELDS for title in HEADER[1:])], rows)


def _score(folder: Path, name: str, ccds: int, models: Models) -> dict[str, Miss]:
    """Each model's misses at all the places of all the CCDs, as columns."""
    misses: dict[str, list[Miss]] = {model: [] for model in models}
    for seed in range(ccds):
        field = FIELDS[name](seed=seed)
        scene = Scene(field, stars=300, galaxies=600)
        case = Case.load(
            folder / f"{name}-{seed}", lambda scene=scene, seed=seed: simulate_ccd(scene, seed)[0]
        )
        places = np.random.default_rng([1, seed]).uniform(16, np.flip(field.shape) - 16, (PLACES, 2))
        truths = field.draw(*places.T)
        for model, fit in models.items():
            draw = fit(case)
            misses[model] += [
                miss(draw, *xy, truth, case.fwhm) for xy, truth in zip(places, truths, strict=True)
            ]
    return {model: Miss(*np.transpose(rows)) for model, rows in misses.items()}


def _errors(score: Miss) -> np.ndarray:
    return np.array([np.mean(score.size), rms(score.size), rms(score.e1, score.e2), rms(score.pixels)])


def _figures(score: Miss) -> list[str]:
    mean, *others = _errors(score)
    return [f"{mean:+.4f}", *(f"{error:.4f}" for error in others)]
