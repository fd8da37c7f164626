"""The simulated exposures that the benchmarks of speed share, in each form that archives serve."""

import io
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import fitsio
import numpy as np
from astropy.io import fits
from isal import igzip

from benchmarks.process import run_timed
from fpfpipe.demo.simulated import CCD_GAP, CCDS_IN_A_ROW, write_exposure
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField

FIELD = PsfField.with_coma(strength=0.3, shape=(4612, 2048), size_gradient=0.05)
SCENES = {
    "survey": Scene(FIELD, stars=500, galaxies=2500),
    "crowded": Scene(FIELD, stars=20_000, galaxies=2500),
    "small": Scene(PsfField.with_coma(strength=0.3, shape=(512, 512)), 50, 50, 5, 5),
}
SUFFIXES = {
    "float32": ".fits",
    "float32, Rice": ".fits.fz",
    "16-bit, Rice": "-16.fits.fz",
    "gzip": ".fits.gz",
}


def exposure(folder: Path, scene: str, ccds: int = 1, form: str = "float32") -> Path:
    """The file, which is made unless the folder has it from before."""
    path = folder / f"{scene}-{ccds}{SUFFIXES[form]}"
    if path.exists():
        return path
    (draft := folder / "draft").unlink(missing_ok=True)
    if form == "float32":
        _simulate(draft, scene, ccds)
    else:
        _pack(exposure(folder, scene, ccds), draft, form)
    return draft.rename(path)


def _simulate(path: Path, scene: str, ccds: int) -> None:
    ny, nx = SCENES[scene].field.shape
    hdus = fits.HDUList([fits.PrimaryHDU()])
    with ProcessPoolExecutor() as pool:
        for index, content in enumerate(pool.map(_one_ccd, [scene] * ccds, range(ccds))):
            pixels, header = fits.getdata(io.BytesIO(content), header=True)
            row, column = divmod(index, CCDS_IN_A_ROW)
            header["CRPIX1"] -= column * (nx + CCD_GAP)
            header["CRPIX2"] -= row * (ny + CCD_GAP)
            hdus.append(fits.ImageHDU(pixels, header, f"ccd{index:02}"))
    hdus.writeto(path)


def _one_ccd(scene: str, seed: int) -> bytes:
    content = io.BytesIO()
    write_exposure(content, SCENES[scene], seed=seed)
    return content.getvalue()


def _pack(plain: Path, path: Path, form: str) -> None:
    if form == "float32, Rice":
        run_timed(["fpack", "-r", "-O", path, plain])
    elif form == "gzip":
        with plain.open("rb") as source, igzip.open(path, "wb") as packed:
            shutil.copyfileobj(source, packed, 1 << 20)
    else:
        with fitsio.FITS(plain) as source, fitsio.FITS(path, "rw") as packed:
            for hdu in source[1:]:
                counts = np.rint(hdu.read()).clip(0, 65535).astype(np.uint16)
                packed.write(counts, header=hdu.read_header(), extname=hdu.get_extname(), compress="RICE")
