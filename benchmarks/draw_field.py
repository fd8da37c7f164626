"""A store and tables of objects for the benchmarks of drawing. Each is made only once in its folder."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.io import fits

import fpfpipe
from fpfpipe.demo.simulated import CCD_GAP, PIXEL_SCALE, write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField

SIDE = 2048  # px
CCDS = 6  # in a row
POINTING = 0.3, 0.0  # of the first CCD, so that the row crosses ra = 0
# A cubic with every term, as a survey's solution is.
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
TPV |= {
    f"PV{axis}_{k}": 1.0 if k == 1 else 1e-3 * (-1) ** k for axis in (1, 2) for k in range(1, 11) if k != 3
}


def make_store(folder: Path, fwhm: float = 3.5) -> Path:
    """The visit "visit": coma that varies, under an atmosphere, fitted with the default settings."""
    if not (store := folder / f"fwhm-{fwhm}" / "store").exists():
        store.parent.mkdir(parents=True, exist_ok=True)
        optics = {"shape": (SIDE, SIDE), "strength": 0.5, "size_gradient": 0.1, "shear_gradient": 0.04}
        fields = (PsfField.with_coma(fwhm, turbulence=0.015, seed=ccd, **optics) for ccd in range(CCDS))
        write_exposure(path := store.with_name("visit.fits"), [Scene(f, 200, 0) for f in fields])
        with fits.open(path, "update") as hdus:
            for hdu in hdus[1:]:
                hdu.header.update(TPV, CRVAL1=POINTING[0], CRVAL2=POINTING[1])
        assert not fpfpipe.run(path, store, workers=1).failed
    return store


def positions(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """In no order, over the row of CCDs and their gaps."""
    x, y = rng.uniform(-SIDE / 2, (CCDS * (SIDE + CCD_GAP) - SIDE / 2, SIDE / 2), (n, 2)).T
    return (POINTING[0] - PIXEL_SCALE * x) % 360, POINTING[1] + PIXEL_SCALE * y


def make_table(folder: Path, n: int, elsewhere: bool = False) -> Path:
    """Of id, ra and dec. With `elsewhere` the objects are all over the sky, and hardly one is on a CCD."""
    if not (path := folder / f"objects-{n}{'-elsewhere' * elsewhere}.parquet").exists():
        rng, schema = np.random.default_rng(0), pa.schema({"id": pa.int64(), "ra": "f8", "dec": "f8"})
        with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
            for first in range(0, n, 500_000):
                ids = np.arange(first, min(first + 500_000, n))
                anywhere = rng.uniform(0, 360, len(ids)), np.degrees(np.arcsin(rng.uniform(-1, 1, len(ids))))
                writer.write_table(
                    pa.table([ids, *(anywhere if elsewhere else positions(len(ids), rng))], schema)
                )
    return path
