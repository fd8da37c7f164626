"""What a model loses in PSFEx's layout: GalSim's drawing of our .psf file, beside our own and the truth."""

import tempfile
from pathlib import Path

import galsim
import galsim.des
import numpy as np

import fpfpipe
from benchmarks.table import print_table
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.export.write import export
from fpfpipe.stages.psf.moments import size_and_shape
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField

SHAPE = (4096, 2048)
PLACES = 300
OPTICS = {"shape": SHAPE, "strength": 0.3, "size_gradient": 0.1, "shear_gradient": 0.04}
# The true PSF, and the interpolator that is asked for.
CASES = {
    "optics, FWHM 1.6 px": (PsfField.with_coma(1.6, **OPTICS), "polynomial"),
    "optics, FWHM 2.2 px": (PsfField.with_coma(2.2, **OPTICS), "polynomial"),
    "optics, FWHM 3.5 px": (PsfField.with_coma(3.5, **OPTICS), "polynomial"),
    **{
        f"with 2% turbulence over {scale} px": (
            PsfField.with_coma(3.5, turbulence=0.02, turbulence_scale=scale, **OPTICS),
            "kriging",
        )
        for scale in (1000, 500, 250)
    },
}


def draw_file(reader: galsim.des.DES_PSFEx, x: float, y: float) -> np.ndarray:
    """Laid out as `draw` lays out a stamp of 32 pixels."""
    offset = (x - round(x) + 0.5, y - round(y) + 0.5)
    profile = reader.getPSF(galsim.PositionD(x + 1, y + 1))
    return profile.drawImage(nx=32, ny=32, scale=1, method="no_pixel", offset=offset).array


def shape_errors(stamps: np.ndarray, truth: np.ndarray, fwhm: float) -> tuple[float, float]:
    """The rms of δT/T and of |δe|."""
    (t, e1, e2), (true_t, true_e1, true_e2) = (size_and_shape(each, fwhm) for each in (stamps, truth))
    return np.sqrt(np.mean((t / true_t - 1) ** 2)), np.sqrt(
        np.mean((e1 - true_e1) ** 2 + (e2 - true_e2) ** 2)
    )


def measure(field: PsfField, interpolator: str, folder: Path) -> list[str]:
    write_exposure(folder / "ccd.fits", Scene(field, stars=600, galaxies=0, star_snr=(40, 2000)))
    fpfpipe.run(folder / "ccd.fits", folder / "store", config={"psf": {"interpolator": interpolator}})
    export(str(folder / "store"), "psfex", str(folder))
    psf, reader = fpfpipe.open_psf(folder / "store", "ccd", 0), galsim.des.DES_PSFEx(str(folder / "ccd.psf"))
    x, y = np.random.default_rng(0).uniform(0, np.array(SHAPE[::-1]) - 1, (PLACES, 2)).T
    ours, truth = psf.draw(x, y), field.draw(x, y)
    theirs = np.array([draw_file(reader, *place) for place in zip(x, y, strict=True)])
    pixel = np.abs(theirs - ours).max(axis=(1, 2)) / ours.max(axis=(1, 2))
    before, after = (shape_errors(stamps, truth, psf.fwhm) for stamps in (ours, theirs))
    changes = [f"{old:.4f} → {new:.4f}" for old, new in zip(before, after, strict=True)]
    megabytes = f"{(folder / 'ccd.psf').stat().st_size / 1e6:.1f}"
    return [
        interpolator,
        str(reader.fit_order),
        megabytes,
        f"{np.median(pixel):.2%}",
        f"{pixel.max():.2%}",
        *changes,
    ]


def main() -> None:
    rows = []
    for name, (field, interpolator) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            rows.append([name, *measure(field, interpolator, Path(folder))])
    print_table(["true PSF", "model", "degree", "MB", "median", "largest", "rms δT/T", "rms δe"], rows)


if __name__ == "__main__":
    main()
