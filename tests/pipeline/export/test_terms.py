"""What the exports make of a visit's model, with its terms in colour and flux."""

import galsim
import galsim.des
import numpy as np
import pandas as pd
import piff
import pytest
from astropy.io import fits

import fpfpipe
from fpfpipe.export.write import export
from tests.pipeline.export.programs import assert_valid_fits, run
from tests.pipeline.export.test_ldac import ALL_STARS, QUIET
from tests.stages.psf.mosaic import SIDE, SIZE, Mosaic, observe
from tests.stages.psf.truth import GAIN, SIGMA, galsim_shapes

SKY = Mosaic(turbulence=0.0, color_slope=-0.02, growth=0.015, stars=30)
BLUE_OVER_RED = 1.06  # in T, from a colour of 0.8 to one of 2.3; the pixel dilutes it a little


@pytest.fixture(scope="module")
def store(tmp_path_factory, thread_client):
    """Of two CCDs with stars, a tenth of them without a colour, and one without any."""
    root, hdus, tables = tmp_path_factory.mktemp("terms"), [fits.PrimaryHDU()], []
    for ccd, seen in enumerate(observe(SKY, 3)):
        pixels, stamps = (
            np.random.default_rng(ccd).normal(SIGMA**2 * GAIN, SIGMA, (SIDE, SIDE)),
            seen.stars.stamps,
        )
        for x0, y0, image in zip(stamps.x0, stamps.y0, stamps.image, strict=True) if ccd < 2 else ():
            pixels[y0 : y0 + SIZE, x0 : x0 + SIZE] = SIGMA**2 * GAIN + image
        header = fits.Header({"GAIN": GAIN, "SATURATE": 1e6})
        SKY.wcs(ccd).tangent.writeToFitsHeader(header, galsim.BoundsI(0, SIDE - 1, 0, SIDE - 1))
        del header["GS_XMIN"], header["GS_YMIN"]
        hdus.append(fits.ImageHDU(pixels.astype(np.float32), header))
        tables.append(pd.DataFrame(seen.color_sky, columns=["ra", "dec"]).assign(g_i=seen.colors)[3:])
    fits.HDUList(hdus).writeto(root / "sky.fits")
    pd.concat(tables).to_csv(root / "colors.csv", index=False)
    options = {"colors": root / "colors.csv", "color_column": "g_i"}
    assert not fpfpipe.run(root / "sky.fits", root / "store", thread_client, **options).failed
    return str(root / "store")


def test_psfexs_layout_holds_a_faint_source_and_the_terms_beside_it(store, tmp_path, caplog):
    assert export(store, "psfex", str(tmp_path)) == 0
    assert "get the PSF of colour" in caplog.text
    assert_valid_fits(tmp_path / "sky.psf", tmp_path)
    with fits.open(tmp_path / "sky.psf") as hdus:
        assert hdus[3].header["FPF_FLAG"] == "FROM_NEIGHBOURS"
        for ccd in (1, 3):
            hdu, psf = hdus[ccd], fpfpipe.open_psf(store, "sky", ccd)
            samples = galsim.des.DES_PSFEx(hdu).getPSFArray(galsim.PositionD(301, 701))
            samples += (0.5 - hdu.header["FPF_COL"]) * hdu.data["COLOR_MASK"][0] + 5e5 * hdu.data[
                "FLUX_MASK"
            ][0]
            step = round(1 / hdu.header["PSF_SAMP"])
            pixels = samples[len(samples) // 2 % step :: step, len(samples) // 2 % step :: step]
            ours = psf.draw(300, 700, len(pixels), color=0.5, flux=5e5)
            assert np.abs(pixels - ours).max() < 0.001 * ours.max()  # the terms change it by 0.05


def test_piff_fits_a_colour_term_and_is_said_to_lack_brighter_fatter(store, tmp_path, caplog):
    assert export(store, "piff", str(tmp_path)) == 0
    assert "brighter-fatter" in caplog.text
    psf = piff.process(piff.read_config(str(tmp_path / "sky.yaml")) | {"verbose": 0})
    (blue, red), _, _ = galsim_shapes(psf.draw(500, 500, chipnum=1, color=c).array for c in (0.8, 2.3))
    assert blue / red == pytest.approx(BLUE_OVER_RED, abs=0.02)  # brighter-fatter scatters the stars


def test_psfex_can_fit_a_colour_term_to_the_catalogue(store, tmp_path):
    assert export(store, "ldac", str(tmp_path)) == 0
    keys = "-PSFVAR_KEYS", "COLOR", "-PSFVAR_GROUPS", "1", "-PSFVAR_DEGREES", "1"
    run("psfex", tmp_path / "sky.cat", *QUIET, *ALL_STARS, *keys, cwd=tmp_path)
    table, header = fits.getdata(tmp_path / "sky.psf", 1, header=True)
    mean, slope = table["PSF_MASK"][0]
    stamps = [mean + slope * (color - header["POLZERO1"]) / header["POLSCAL1"] for color in (0.8, 2.3)]
    (blue, red), _, _ = galsim_shapes(stamps, 4.7)
    assert blue / red == pytest.approx(BLUE_OVER_RED, abs=0.02)
