"""Write the fixture of the current format version: `python -m tests.stores.make`.

Run it once for each format version. A released fixture is never written again.
"""

import shutil
import tempfile
from pathlib import Path

import galsim
import numpy as np
import pandas as pd
from astropy.io import fits

import fpfpipe
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.psf.settings import INTERPOLATORS
from fpfpipe.stages.simulate.ccd import Scene
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.store.records import FORMAT_VERSION
from tests.stages.psf.mosaic import SIDE, Mosaic, observe
from tests.stages.psf.truth import GAIN, SIGMA

PLACES = ([40.2, 310.7], [350.5, 90.1])
SIZE = 15


def scene(fwhm, stars):
    field = PsfField((400, 400), fwhm=fwhm, size_gradient=0.3)
    return Scene(field, stars, 3, 1, 1, star_snr=(200, 900))


def write_store(images, store):
    """A file for each interpolator, a mosaic with an undersampled and an empty CCD, a failure, a visit."""

    def run(name, **psf):
        fpfpipe.run(images / f"{name}.fits", store, config={"extract": {"stamp_size": 16}, "psf": psf})

    config = {"extract": {"stamp_size": 16}, "visit": {"pattern": "(?P<visit>night)_(?P<detector>c.)"}}
    fpfpipe.run(write_chromatic_visit(images), store, config=config, colors=images / "colors.csv")
    for seed, name in enumerate(INTERPOLATORS):
        write_exposure(images / f"{name}.fits", scene(3.2, 22), seed=seed)
        run(name, interpolator=name)
    write_exposure(images / "mosaic.fits", [scene(2.0, 16), Scene(PsfField((400, 400)), 0, 0, 0, 0)])
    run("mosaic", basis="pixels", target="power")
    (images / "broken.fits").write_text("not FITS")
    run("broken")


def write_chromatic_visit(images):
    """A file for each CCD, of which the last is empty. The stars change with their colour and their peak."""
    mosaic, paths, colors = Mosaic(turbulence=0.02, color_slope=-0.02, growth=0.03, stars=35), [], []
    for number, ccd in enumerate(observe(mosaic, 4)):
        stamps = ccd.stars.stamps
        pixels = np.random.default_rng(number).normal(100, SIGMA, (SIDE, SIDE)).astype(np.float32)
        for image, x, y in zip(stamps.image, stamps.x0, stamps.y0, strict=True) if number < 3 else ():
            pixels[y : y + len(image), x : x + len(image)] = 100 + image
        header = galsim.FitsHeader({"GAIN": GAIN})
        mosaic.wcs(number).tangent.writeToFitsHeader(header, galsim.BoundsI(0, SIDE - 1, 0, SIDE - 1))
        paths.append(images / f"night_c{number}.fits")
        fits.writeto(paths[-1], pixels, header.header)
        colors += zip(*ccd.color_sky.T, ccd.colors, strict=True)
    pd.DataFrame(colors, columns=["ra", "dec", "color"]).to_csv(images / "colors.csv", index=False)
    return paths


def read_everything(store):
    """All that a user can read of a store, as arrays."""
    table, stamps = fpfpipe.open_centroids(store).compute(), fpfpipe.open_stamps(store).compute()
    arrays = {f"table.{name}": _plain(table[name]) for name in table}
    arrays |= {f"stamps.{name}": _plain(stamps[name].to_series()) for name in stamps.coords}
    # Sums under a ramp stand for the pixels, which would double the fixture.
    ramp = np.arange(16 * 16).reshape(16, 16)
    arrays |= {f"stamps.{name}": (stamps[name].values * ramp).sum(axis=(1, 2)) for name in stamps.data_vars}
    for exposure, ccd in sorted(set(zip(table.exposure, table.ccd, strict=True))):
        psf = fpfpipe.open_psf(store, exposure, ccd)
        arrays[f"draw.{exposure}.{ccd}"] = psf.draw(*PLACES, size=SIZE)
        arrays[f"power.{exposure}.{ccd}"] = psf.power_spectrum(*PLACES, size=SIZE)
    if len(stars := table[table.visit == "night"][::9]):
        visit = fpfpipe.open_visit(store, "night")
        arrays["locate.night"] = visit.locate(stars.ra, stars.dec)[["x", "y"]].to_numpy()
        arrays["draw.night"] = visit.draw(stars.ra, stars.dec, color=0.3, size=SIZE)
        arrays["draw.bright"] = fpfpipe.open_psf(store, "night_c0", 0).draw(*PLACES, size=SIZE, flux=3e5)
        arrays["draw.borrowed"] = fpfpipe.open_psf(store, "night_c3", 0).draw(*PLACES, size=SIZE)
    return arrays


def _plain(column):
    return column.to_numpy() if pd.api.types.is_numeric_dtype(column) else np.array(list(column), str)


if __name__ == "__main__":
    store = Path(__file__).with_name(f"v{FORMAT_VERSION}")
    store.mkdir()
    with tempfile.TemporaryDirectory() as images:
        write_store(Path(images), store)
    for record in store.glob("records/*.json"):
        record.write_text(record.read_text().replace(images, "/data"))
    shutil.rmtree(store / "fpfpipe.tmp")
    np.savez_compressed(store.with_suffix(".npz"), **read_everything(store))
