"""`fpfpipe demo`: simulate a small exposure, run every stage on it, and say how near the truth it came."""

import io
import logging
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.errors import UsageError
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.psf.moments import size_and_shape
from fpfpipe.stages.simulate.ccd import Kind, Scene, Truth
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.root import Store
from fpfpipe.terminal.markdown import markdown_table
from fpfpipe.terminal.printable import printable

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("fpfpipe")

DEFAULT_STORE = "demo.fpf"
EXPOSURE = "fpfpipe-demo"

FWHM = 4.0  # pixels
# Two CCDs on either side of the optical axis, so that the coma points outwards on both.
SCENES = [
    Scene(
        PsfField.with_coma(
            FWHM, shape=(1536, 1536), coma=side * 0.11, size_gradient=0.08, shear=0.02 + 0.02j * side
        ),
        stars=250,
        galaxies=500,
        saturation=15_000,
    )
    for side in (-1, 1)
]
SAME_SOURCE = 1.5  # pixels: a PSF star further than this from every true star is something else
GRID = np.linspace(0.1, 0.9, 5)  # where the PSF is judged, as shares of the CCD's width and height


def demo(store: str | None) -> int:
    """Run the demo into the store, and return the exit status."""
    store = store or DEFAULT_STORE
    if set(_exposures_in(store)) - {EXPOSURE}:
        raise UsageError(f"{Store(store)}: holds other exposures: give the demo a store of its own")
    # Exports point at the image, so it is kept: beside the store, where that is a folder.
    image = (Path() if "://" in store else Path(store).expanduser().resolve().parent) / f"{EXPOSURE}.fits"
    log.info("Simulating stars, galaxies, cosmic rays and a varying coma: %s", image)
    truths = _write_image(image)

    log.info("Running every stage")
    status = fpfpipe.run(image, store)
    print(status)
    if status.failed:
        return 1
    table = fpfpipe.open_centroids(store).compute()
    stars = table[table.psf_star]
    for paragraph in (_judge_centroids(stars, truths), _judge_psf(store, truths), _next_steps(store)):
        print(f"\n{paragraph}")
    return 0


def _exposures_in(url: str) -> list[str]:
    store = Store(url)
    return [] if store.config() is None else store.exposures()


def _write_image(path: Path) -> dict[int, Truth]:
    """An earlier demo's image is left untouched, so that a second run finds nothing to redo."""
    content = io.BytesIO()
    truths = write_exposure(content, SCENES, rice=True)
    if not path.exists() or path.read_bytes() != content.getvalue():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.getvalue())
    return truths


def _judge_centroids(stars: "pd.DataFrame", truths: Mapping[int, Truth]) -> str:
    stars = stars.assign(x_true=np.nan, y_true=np.nan)
    for hdu, found in stars.groupby("ccd"):
        true = truths[hdu][truths[hdu].kind == Kind.STAR]
        rows, _ = true.nearest(found.x.to_numpy(), found.y.to_numpy())
        stars.loc[found.index, ["x_true", "y_true"]] = np.column_stack([true.x[rows], true.y[rows]])
    real = stars[np.hypot(stars.x - stars.x_true, stars.y - stars.y_true) < SAME_SOURCE]

    def error(method: str) -> str:
        squares = (real[f"x_{method}"] - real.x_true) ** 2 + (real[f"y_{method}"] - real.y_true) ** 2
        return f"{np.sqrt(squares.mean() / 2):.3f}"

    table = markdown_table(["method", "error (px, rms per axis)"], ([each, error(each)] for each in METHODS))
    return f"{len(real)} of the {len(stars)} PSF stars are true stars. Their centroids:\n\n{table}"


def _judge_psf(store: str, truths: Mapping[int, Truth]) -> str:
    drawn = []
    for hdu, scene in zip(truths, SCENES, strict=True):
        y, x = (axis.ravel() for axis in np.meshgrid(*(GRID * length for length in scene.field.shape)))
        drawn.append([scene.field.draw(x, y), fpfpipe.open_psf(store, EXPOSURE, hdu).draw(x, y)])
    true, model = np.concatenate(drawn, axis=1)
    (t, e1, e2), (model_t, model_e1, model_e2) = (size_and_shape(each, FWHM) for each in (true, model))
    errors = {
        "size, dT/T": model_t / t - 1,
        "ellipticity, each component": np.array([model_e1 - e1, model_e2 - e2]),
        "worst pixel, over the peak": np.abs(model - true).max(axis=(1, 2)) / true.max(axis=(1, 2)),
    }
    rows = ([name, f"{np.sqrt(np.mean(values**2)):.4f}"] for name, values in errors.items())
    table = markdown_table(["PSF model", "error (rms)"], rows)
    return f"The PSF model, against the truth at {len(true)} places:\n\n{table}"


def _next_steps(store: str) -> str:
    name = printable(shlex.quote(str(Store(store)) if "://" in store else store))
    steps = {
        f"fpfpipe report {name} -o demo.html": "a page of diagnostics",
        f"fpfpipe export {name} --format piff -o piff": "hand the centroids to Piff",
        f"fpfpipe run -o {name} --method fpf3": "centre the stored stamps again",
        "fpfpipe run IMAGE.fits -o field.fpf": "your own images",
    }
    width = max(map(len, steps))
    return "\n".join(["Try next:", *(f"  {command:{width}}  # {why}" for command, why in steps.items())])
