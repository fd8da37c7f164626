"""Positions against wcslib, given a header that it reads correctly, and against GalSim's TPV."""

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, ICRS, FK4NoETerms, Galactic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from fpfpipe.errors import InputError
from fpfpipe.inputs.wcs.sky_map import read_wcs
from tests.pipeline.inputs.samples import STARS, TAN, clean, image, plan, write
from tests.pipeline.inputs.wcs.solutions import (
    HIGHER_PV,
    LINEAR_PV,
    NO_CD,
    SCALE,
    SIP,
    SWAPPED,
    UNIT_PV,
    X,
    Y,
    assert_maps,
    sky_of,
    truth,
    typed,
)

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")


@pytest.mark.parametrize(
    "cards",
    [
        TAN,
        typed("TAN-SIP") | SIP,
        typed("TPV") | LINEAR_PV | HIGHER_PV,
        NO_CD | SCALE,
        NO_CD | SCALE | {"CROTA2": 25.0},
        NO_CD | SCALE | {"PC1_1": 0.8, "PC1_2": 0.6, "PC2_1": -0.6, "PC2_2": 0.8},
        NO_CD | SCALE | {"PC001001": -1.0, "PC001002": 0.1, "PC002001": 0.0, "PC002002": 1.0},
        TAN | SCALE,
        TAN | {"CRVAL1": 0.001, "CRPIX1": 120.0, "CRPIX2": 100.0},
        TAN | {"CRVAL2": 89.999, "CRPIX1": 120.0, "CRPIX2": 100.0},
        TAN | {"CRVAL2": 90.0},
        TAN | {"LONPOLE": 150.0},
        TAN | SWAPPED,
        NO_CD | {"CUNIT1": "arcsec", "CUNIT2": "arcsec", "CDELT1": -0.2, "CDELT2": 0.2},
        typed("SIN"),
        typed("ZPN") | {"PV2_1": 1.0, "PV2_3": 42.0},
    ],
)
def test_projections_agree_with_wcslib(tmp_path, cards):
    assert_maps(sky_of(tmp_path, cards), truth(cards))


@pytest.mark.parametrize(
    ("cards", "meant"),
    [
        (TAN | LINEAR_PV, typed("TPV") | LINEAR_PV),
        (TAN | LINEAR_PV | HIGHER_PV, typed("TPV") | LINEAR_PV | HIGHER_PV),
        (typed("TPV"), TAN),
        (typed("TPV") | HIGHER_PV, typed("TPV") | UNIT_PV | HIGHER_PV),
        (typed("TPV") | LINEAR_PV | SIP, typed("TPV") | LINEAR_PV),
        (typed("TAN-SIP") | LINEAR_PV | SIP, typed("TAN-SIP") | SIP),
        (TAN | SIP, TAN),
        (TAN | {"CRVAL1": "150.1", "CD1_1": "-5D-5"}, TAN),
    ],
)
@pytest.mark.parametrize("other_path", [{}, {"LONPOLE": 179.0}], ids=["own", "wcslib"])
def test_headers_that_wcslib_misreads_get_what_they_mean(tmp_path, cards, meant, other_path):
    assert_maps(sky_of(tmp_path, cards | other_path), truth(meant | other_path))


def test_tpv_agrees_with_galsim(tmp_path):
    galsim = pytest.importorskip("galsim")
    cards = (
        typed("TPV")
        | LINEAR_PV
        | {f"PV{i}_{k}": HIGHER_PV[f"PV{i}_{k}"] for i in (1, 2) for k in range(4, 11)}
    )
    ra, dec = galsim.GSFitsWCS(header=cards).toWorld(X + 1, Y + 1, units="deg")
    assert_maps(sky_of(tmp_path, cards), SkyCoord(ra, dec, unit="deg"))


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"RADESYS": "FK5"}, FK5()),
        ({"EQUINOX": 2000.0}, FK5()),
        ({"RADECSYS": "FK5", "EQUINOX": "J2010"}, FK5(equinox="J2010")),
        ({"RADESYS": "ICRS", "EQUINOX": 1950.0}, ICRS()),
        ({"RADESYS": "FK4"}, FK4()),
        ({"EPOCH": 1950}, FK4()),
        ({"RADESYS": "FK4-NO-E", "EQUINOX": 1900.0}, FK4NoETerms(equinox="B1900")),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, Galactic()),
        ({"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}, "barycentricmeanecliptic"),
    ],
)
def test_every_frame_becomes_icrs(tmp_path, cards, frame):
    assert_maps(sky_of(tmp_path, TAN | cards), truth(TAN, frame))


def test_a_degenerate_third_axis_is_ignored(tmp_path):
    cards = typed("SIN") | {"WCSAXES": 3, "CTYPE3": "FREQ", "CRVAL3": 1e9, "CD3_3": 1.0}
    assert_maps(read_wcs(*plan(write(tmp_path / "a.fits", data=clean()[None], **cards))), truth(typed("SIN")))


def test_cards_are_inherited_but_two_whole_solutions_are_not_mixed(tmp_path):
    own = NO_CD | SCALE | {"CRVAL1": 10.0}
    hdus = image(clean(), CRPIX1=50.0), image(clean(), **own)
    shifted, whole = map(read_wcs, plan(write(tmp_path / "a.fits", *hdus, RADESYS="FK5", **TAN)))
    assert_maps(shifted, truth(TAN | {"CRPIX1": 50.0}, FK5()))
    assert_maps(whole, truth(own, FK5()))


def test_amplifiers_share_the_primary_wcs_through_detsec(tmp_path):
    left = image(clean(), DATASEC="[1:230,1:200]", DETSEC="[101:560,1:400]")
    right = image(clean(), DATASEC="[1:230,1:200]", DETSEC="[1020:561,1:400]")
    first, second = map(read_wcs, plan(write(tmp_path / "a.fits", left, right, **TAN)))
    assert_maps(first, truth(TAN))
    assert_maps(second, truth(TAN, x=459 - X))


def test_one_wcs_is_not_given_to_several_ccds(tmp_path):
    layouts = plan(write(tmp_path / "a.fits", image(clean()), image(clean()), **TAN))
    assert [read_wcs(layout) for layout in layouts] == [None, None]
    assert "no ra and dec" in layouts[0].notes[0]


@pytest.mark.parametrize("cards", [{}, {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CRPIX1": 1.0, "CD1_1": 1.0}])
def test_no_wcs_is_no_error(tmp_path, cards):
    assert sky_of(tmp_path, cards) is None


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        (TAN | dict.fromkeys(["CD1_1", "CD1_2", "CD2_1", "CD2_2"], 0.0), "singular"),
        (TAN | {"CRVAL1": "unknown"}, "CRVAL1 is 'unknown', not a number"),
        (TAN | {"CRVAL2": 123.0}, "beyond the pole"),
        (TAN | {"CTYPE2": "RA---TAN"}, "not a projection"),
        (TAN | {"CTYPE1": "?", "CTYPE2": "?"}, "not a projection"),
        (TAN | {"CTYPE2": "DEC--SIN"}, "(?i)inconsistent projection"),
        ({key: TAN[key] for key in TAN if key != "CRPIX2"}, "CRPIX2 is missing"),
        (NO_CD, "no pixel scale"),
        (NO_CD | {"CDELT1": 1.0, "CDELT2": 1.0}, "no pixel scale"),
        (typed("XYZ"), "XYZ"),
        (typed("TPV") | {"PV1_1": 0.0, "PV2_1": 0.0}, "makes a pixel"),
        (typed("TAN-SIP") | SIP | {"A_2_0": "none"}, "A_2_0"),
        (TAN | {"RADESYS": "GAPPT"}, "GAPPT"),
        (TAN | {"CPDIS1": "Lookup"}, ""),
    ],
)
def test_a_broken_wcs_says_what_is_wrong(tmp_path, cards, cause):
    with pytest.raises(InputError, match=r"a\.fits: the WCS is broken") as raised:
        sky_of(tmp_path, cards)
    raised.match(cause)


def test_distant_stars_do_not_fold_back_onto_the_ccd(tmp_path):
    # This cubic returns to zero one degree from the axis.
    cards = typed("TPV") | UNIT_PV | {"PV1_7": -1.0, "PV2_7": -1.0, "CRPIX1": 100.0, "CRPIX2": 100.0}
    sky = sky_of(tmp_path, cards)
    ra, dec = [150.1, 150.1, 330.1, 151.28, np.nan], [-32.2, -31.2, 32.2, -32.2, 0]
    np.testing.assert_allclose(sky.to_pixel(ra, dec), [[99] + [np.nan] * 4] * 2, atol=1e-6)
    assert np.isnan(sky.to_sky([np.nan], [1.0])).all()
    assert sky.to_sky([], [])[0].shape == sky.to_pixel([], [])[0].shape == (0,)


@pytest.mark.parametrize(
    "name",
    ["cfht/megacam_1616687p.fits", "ctio_mosaic_tpv.fits.gz", "panoptes_dslr.fits.fz", "hst_wfc3_flc.fits"],
)
def test_real_headers_agree_with_astropy(real_data, name):
    with fits.open(real_data / name) as hdus:
        for layout in plan(real_data / name):
            x, y = (STARS / 240 * min(layout.shape)).T
            assert_maps(read_wcs(layout), WCS(hdus[layout.hdu].header, hdus).pixel_to_world(x, y).icrs, x, y)
