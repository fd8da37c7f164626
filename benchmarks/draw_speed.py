"""The time for one stamp and for one shape on one core, beside filling the array, Piff and DES_PSFEx.

python -m benchmarks.draw_speed [FOLDER]
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path

import galsim
import galsim.des
import numpy as np
import pandas as pd
import piff
from threadpoolctl import threadpool_limits

import fpfpipe
from benchmarks.draw_field import SIDE, make_store, positions
from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from benchmarks.turns import microseconds
from fpfpipe.export.write import export

STAMPS, PEERS_STAMPS, ROUNDS = 20_000, 50, 9
FWHMS = (3.5, 2.2)  # px; below 3 a model has two samples a pixel
QUIET = logging.getLogger(__name__)
QUIET.setLevel(logging.CRITICAL)


def fit_piff(store: Path) -> piff.PSF:
    """As DES and Rubin run it, on 40 of the first CCD's stamps. Their number does not change its `draw`."""
    table = pd.read_parquet(store / "centroids").query("ccd == 1 and psf_star").nlargest(40, "snr")
    stamps = fpfpipe.open_stamps(store).isel(star=table.index).compute(scheduler="synchronous")
    stars = []
    for number, (x, y) in enumerate(zip(table.x, table.y, strict=True)):
        stamp = stamps.isel(star=number)
        corner = {"xmin": int(stamp.x0), "ymin": int(stamp.y0), "scale": 1.0}
        image, weight = (
            galsim.ImageD(each.values, **corner) for each in (stamp.image, (stamp.mask == 0) / 500)
        )
        data = piff.StarData(image, galsim.PositionD(x, y), weight=weight, properties={"chipnum": 0})
        stars.append(piff.Star(data, None))
    model, interp = {"type": "PixelGrid", "scale": 1.0, "size": 17}, {"type": "BasisPolynomial", "order": 2}
    psf = piff.PSF.process({"model": model, "interp": interp, "max_iter": 3}, logger=QUIET)
    psf.set_context({0: galsim.PixelScale(1.0)}, None, None)
    psf.fit(stars, logger=QUIET)
    return psf


def contenders(store: Path) -> dict[str, tuple[Callable[[], object], int]]:
    """Each with the number of positions that one call takes."""
    rng, psf, visit = (
        np.random.default_rng(0),
        fpfpipe.open_psf(store, "visit", 1),
        fpfpipe.open_visit(store, "visit"),
    )
    (x, y), (ra, dec) = rng.uniform(0, SIDE - 1, (2, STAMPS)), positions(STAMPS, rng)
    is_on = visit.locate(ra, dec).x.notna().to_numpy()
    ra, dec, few = ra[is_on], dec[is_on], list(zip(x, y, strict=True))[:PEERS_STAMPS]
    export(str(store), "psfex", str(store.parent))
    psfex, theirs = galsim.des.DES_PSFEx(str(store.with_name("visit.psf"))), fit_piff(store)
    held, color, frame = (
        np.ones((STAMPS, 32, 32)),
        np.full(STAMPS, np.nan),
        np.eye(2)[..., None].repeat(STAMPS, 2),
    )

    def by_psfex(x: float, y: float) -> galsim.Image:
        return psfex.getPSF(galsim.PositionD(x, y)).drawImage(nx=32, ny=32, scale=1, method="no_pixel")

    def by_piff(x: float, y: float) -> galsim.Image:
        return theirs.draw(x, y, stamp_size=32)

    return {
        "filling a new array (`np.full`)": (lambda: np.full(held.shape, 1.0), STAMPS),
        "filling an array that exists": (lambda: held.fill(2.0), STAMPS),
        "stamp: `psf.draw`": (lambda: psf.draw(x, y), STAMPS),
        "stamp: `visit.draw`": (lambda: visit.draw(ra, dec), len(ra)),
        "stamp: `psf.draw`, one at a time": (lambda: [psf.draw(*at) for at in few], PEERS_STAMPS),
        "stamp: Piff's `draw`": (lambda: [by_piff(*at) for at in few], PEERS_STAMPS),
        "stamp: GalSim's `DES_PSFEx`": (lambda: [by_psfex(*at) for at in few], PEERS_STAMPS),
        "`visit.locate`": (lambda: visit.locate(ra, dec), len(ra)),
        "shape: fpfpipe": (lambda: psf.linear.shapes(x, y, color, frame), STAMPS),
        "shape: Piff and HSM": (lambda: [by_piff(*at).FindAdaptiveMom() for at in few], PEERS_STAMPS),
        "shape: `DES_PSFEx` and HSM": (lambda: [by_psfex(*at).FindAdaptiveMom() for at in few], PEERS_STAMPS),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the simulated stores")
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        folder = parser.parse_args().folder or Path(scratch)
        times = [microseconds(contenders(make_store(folder, fwhm)), ROUNDS) for fwhm in FWHMS]
    print(describe_hardware(), end="\n\n")
    rows = [[name, *(f"{float(f'{each[name]:.2g}'):,g}" for each in times)] for name in times[0]]
    for fill in list(times[0])[:2]:
        ratios = (each["stamp: `psf.draw`"] / each[fill] for each in times)
        rows.append([f"`psf.draw` over {fill}", *(f"{ratio:.1f}×" for ratio in ratios)])
    print_table(["µs for each position", *(f"FWHM {fwhm} px" for fwhm in FWHMS)], rows)


if __name__ == "__main__":
    main()
