"""How well the extract stage chooses stars: `python -m benchmarks.selection`.

The real images are read from $FPFPIPE_TEST_DATA/real, and left out without it. The tables are
explained in docs/selection.md.
"""

import argparse
import dataclasses
import os
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import sep

from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.layout import plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.stages.centroid.measure import centroid_stars
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars
from fpfpipe.stages.simulate.ccd import Kind, Scene, simulate_ccd
from fpfpipe.stages.simulate.field import PsfField

SHAPE = 1400, 1400
SURVEY = Scene(PsfField(SHAPE), stars=150, galaxies=600, star_snr=(10, 10_000))
SMALL = 0.15, 1.0  # half-light radii in FWHM: the smallest are 6% wider than a star


def _survey(field: PsfField = SURVEY.field, **changes: object) -> Scene:
    return dataclasses.replace(SURVEY, field=field, **changes)


SCENES = {
    "survey field": SURVEY,
    "crowded, with coma": _survey(PsfField.with_coma(strength=0.3, shape=SHAPE), stars=2500),
    "strong coma": _survey(PsfField.with_coma(shape=SHAPE)),
    "mostly galaxies": _survey(stars=20, galaxies=2000),
    "barely resolved galaxies": _survey(galaxy_radius=SMALL),
    "size changes by 20%": _survey(PsfField(SHAPE, size_gradient=0.2, shear_gradient=0.1)),
    "atmospheric pattern": _survey(PsfField(SHAPE, turbulence=0.03, turbulence_scale=300)),
    "ten hits to a star": _survey(stars=100, cosmic_rays=500, hot_pixels=500),
    "FWHM 1.5 px": _survey(PsfField(SHAPE, fwhm=1.3), cosmic_rays=200, hot_pixels=200),
    "FWHM 12 px": _survey(PsfField(SHAPE, fwhm=12), stars=40, galaxies=40),
    "no stars": _survey(stars=0),
}

REAL_IMAGES = (
    "cfht/megacam_1616687p.fits",
    "cfht/cfhtls_w3_i.fits",
    "ctio_mosaic_tpv.fits.gz",
    "decam/c4d_170316_ooi_z.fits",
    "bok90prime/ksb_170430_ooi_r.fits",
    "lco_sinistro_raw.fits",
    "mro_2p4m.fits",
    "panoptes_dslr.fits.fz",
    "hatp32",
    "2mass_galactic_centre_k.fits",
    "../failing/sdss_resampled_g.fits.bz2",
    "../failing/dss_plate_horsehead.fits",
    "hst_wfc3_flc.fits",
)


def score(scene: Scene, seeds: int) -> list[object]:
    wanted = kept = chosen = impostors = 0
    size_errors, centroid_errors = [], []
    for seed in range(seeds):
        ccd, truth = simulate_ccd(scene, seed)
        # Neither gain nor saturation is given away.
        stamps = extract_stars(
            dataclasses.replace(ccd, gain=np.nan, saturation=np.nan), ExtractSettings()
        ).stamps
        psf_star = stamps.stars.psf_star
        stars = stamps.stars[psf_star]
        rows, distance = truth.nearest(stars.x, stars.y)
        good = (truth.kind == Kind.STAR) & ~truth.saturated
        right = good[rows] & (distance < max(1.5, scene.field.fwhm / 4))
        due = good & (truth.snr > 50) & truth.isolated(max(16, 4 * scene.field.fwhm), scene.field.shape)
        wanted += due.sum()
        kept += due[np.unique(rows[right])].sum()
        chosen += len(stars)
        impostors += (~right).sum()
        if not right.any():
            continue
        area = scene.field.at(truth.x, truth.y).fwhm ** 2
        size_errors.append(area[rows[right]][due[rows[right]]].mean() / area[due].mean() - 1)
        pooled = centroid_stars(stamps)["pooled"]
        x, y = (pooled.x + stamps.x0)[psf_star], (pooled.y + stamps.y0)[psf_star]
        centroid_errors.append(np.column_stack([x - truth.x[rows], y - truth.y[rows]])[stars.snr > 100])
    if not wanted:
        return [chosen, "–", "–", "–", "–"]
    rms = np.sqrt(np.nanmean(np.concatenate(centroid_errors) ** 2))
    return [
        chosen,
        f"{kept / wanted:.1%}",
        f"{impostors / chosen:.1%}",
        f"{np.mean(size_errors):+.4f}",
        f"{rms:.3f}",
    ]


def real_rows(folder: Path) -> Iterator[list[object]]:
    settings = InputSettings()
    for name in REAL_IMAGES:
        for files in find_exposures([str(folder / name)], settings):
            results = [extract_stars(read_ccd(ccd), ExtractSettings()) for ccd in plan_ccds(files, settings)]
            snr = [result.stamps.stars.snr[result.stamps.stars.psf_star] for result in results]
            yield [
                f"`{files.stem}`",
                ", ".join(str(len(each)) for each in snr),
                ", ".join(str(np.count_nonzero(each > 50)) for each in snr),
                f"{results[0].fwhm:.1f}" if len(snr[0]) else "–",
                results[0].stamps.image.shape[-1],
            ]


def cost_row() -> list[str]:
    ccd, _ = simulate_ccd(Scene(PsfField((4612, 2048)), stars=500, galaxies=2500))

    def with_sep() -> None:
        sky = sep.Background(ccd.pixels)
        sep.extract(ccd.pixels - sky, 5, err=sky.globalrms)

    def ours() -> None:
        extract_stars(ccd, ExtractSettings())

    def fastest(work: Callable[[], None], repeats: int) -> float:
        times = [time.process_time()]
        for _ in range(repeats):
            work()
            times.append(time.process_time())
        return np.diff(times).min()

    own, peer = fastest(ours, 15), fastest(with_sep, 3)
    tracemalloc.start()
    ours()
    memory = tracemalloc.get_traced_memory()[1] / ccd.pixels.nbytes
    tracemalloc.stop()
    return [f"{1000 * own:.0f}", f"{1000 * peer:.0f}", f"{peer / own:.1f}×", f"{memory:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8, help="CCDs of each scene")
    seeds = parser.parse_args().seeds
    print(describe_hardware(), end="\n\n")
    print_table(
        ["scene", "PSF stars", "completeness", "impostors", "size bias", "centroid error, px"],
        [[name, *score(scene, seeds)] for name, scene in SCENES.items()],
    )
    if root := os.environ.get("FPFPIPE_TEST_DATA"):
        header = ["image", "PSF stars", "above SNR 50", "FWHM, px", "stamp, px"]
        print_table(header, list(real_rows(Path(root) / "real")))
    print_table(["extract, ms", "sep, ms", "ratio", "added memory, in CCDs"], [cost_row()])


if __name__ == "__main__":
    main()
