"""Pooled centroids of real stars: do two halves of the stars agree, and do repeated frames?

python -m benchmarks.centroid_real

The images are read from $FPFPIPE_TEST_DATA/real.
"""

import dataclasses
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sep
from numpy.typing import NDArray

from benchmarks.centroid_accuracy import rms
from benchmarks.table import print_table
from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.stages.centroid.measure import centroid_stars, prepare_stars
from fpfpipe.stages.centroid.pooled import learn_offsets
from fpfpipe.stages.data.stamps import Stamps
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars

IMAGES = ("mro_2p4m.fits", "lco_sinistro_raw.fits", "panoptes_dslr.fits.fz", "hatp32")
SPLITS = 50
OUTLIER = 0.1  # pixels


def real_ccds(path: Path) -> Iterator[tuple[str, Stamps]]:
    for files in find_exposures([str(path)], InputSettings()):
        layouts = plan_ccds(files, InputSettings())
        for layout in layouts:
            name = f"{files.stem} {layout.hdu}" if len(layouts) > 1 else files.stem
            yield name, extract_stars(read_ccd(layout), ExtractSettings()).stamps


def halves(stamps: Stamps) -> list[object]:
    """Each random half of the PSF stars gives its own offsets, which are compared at every PSF star."""
    batch, rng, stars = prepare_stars(stamps), np.random.default_rng(0), stamps.stars.psf_star
    differences, errors = [], []
    for _ in range(SPLITS):
        half = np.zeros(len(stars), bool)
        half[rng.permutation(np.flatnonzero(stars))[::2]] = True
        one, other = (
            learn_offsets(dataclasses.replace(batch, training=stars & side)) for side in (half, ~half)
        )
        differences.append((one.offsets - other.offsets)[stars, :2])
        errors.append(np.sqrt((one.offsets + other.offsets)[stars, 2:]))
    offset = learn_offsets(batch).offsets[stars, :2].T
    usable = centroid_stars(stamps)["pooled"].usable[stars].mean()
    return [
        stars.sum(),
        f"{usable:.0%}",
        f"{np.median(np.hypot(*offset)):.3f}",
        f"{np.median(np.abs(differences)):.3f}",
        f"{rms(np.divide(differences, errors)):.2f}",
    ]


def centres(stamps: Stamps) -> dict[str, NDArray[np.complex128]]:
    """x + iy on the CCD of the PSF stars above SNR 50 by each method, whatever their flags."""
    stars, corner = stamps.stars, stamps.x0 + 1j * stamps.y0
    found = {method: c.x + 1j * c.y for method, c in centroid_stars(stamps).items()}
    starts, sigma = stars.x + 1j * stars.y - corner, np.median(stars.fwhm[stars.psf_star]) / 2.355
    windowed = [
        sep.winpos(image, at.real, at.imag, sigma) for image, at in zip(stamps.image, starts, strict=True)
    ]
    found["sep.winpos"] = np.array([complex(x, y) for x, y, _ in windowed])
    return {method: (at + corner)[stars.psf_star & (stars.snr > 50)] for method, at in found.items()}


def match(one: NDArray[np.complex128], other: NDArray[np.complex128]) -> tuple[NDArray[np.intp], ...]:
    """The rows of the stars that two frames share, whose shift is the commonest one under 15 px."""
    shifts = np.subtract.outer(one, other)
    near = shifts[np.abs(shifts) < 15]
    shift = near[(np.abs(np.subtract.outer(near, near)) < 0.5).sum(axis=1).argmax()]
    return np.nonzero(np.abs(shifts - shift) < 1.5)


def residuals(one: NDArray[np.complex128], other: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Of a clipped affine map between the frames, as the scatter of one frame's position."""
    design, kept = np.column_stack([np.ones(len(one)), one.real, one.imag]), np.isfinite(one + other)
    for _ in range(5):
        misses = other - design @ np.linalg.lstsq(design[kept], other[kept])[0]
        kept = np.abs(misses) < 3 * np.nanmedian(np.abs(misses))
    return misses / np.sqrt(2)


def repeats(frames: list[Stamps]) -> Iterator[list[object]]:
    pairs = list(itertools.combinations([centres(stamps) for stamps in frames], 2))
    rows = [match(one["poly"], other["poly"]) for one, other in pairs]
    for method in pairs[0][0]:
        misses = np.concatenate(
            [residuals(a[method][i], b[method][j]) for (a, b), (i, j) in zip(pairs, rows, strict=True)]
        )
        scatter = 1.4826 * np.nanmedian(np.abs([misses.real, misses.imag]))
        yield [method, len(misses), f"{scatter:.4f}", np.count_nonzero(~(np.abs(misses) < OUTLIER))]


def main() -> None:
    real = Path(os.environ.get("FPFPIPE_TEST_DATA", ""), "real")
    if not real.is_dir():
        sys.exit("FPFPIPE_TEST_DATA does not name a folder with real/ in it")
    ccds = {name: stamps for image in IMAGES for name, stamps in real_ccds(real / image)}
    header = ["image", "PSF stars", "usable", "offset", "halves differ by", "over their error"]
    print_table(header, ([name, *halves(stamps)] for name, stamps in ccds.items()))
    frames = [stamps for name, stamps in ccds.items() if name.startswith("hatp32")]
    print_table(["method", "pairs of stars", "robust scatter", f"over {OUTLIER} px"], repeats(frames))


if __name__ == "__main__":
    main()
