"""TNX and ZPX, against the formulae of their entries in the FITS registry."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.polynomial import Chebyshev, Legendre, Polynomial

from fpfpipe.errors import InputError
from fpfpipe.inputs.wcs.sky_map import read_wcs
from tests.pipeline.inputs.samples import TAN, clean, edit_card, plan, write
from tests.pipeline.inputs.wcs.solutions import X, Y, assert_maps, sky_of, typed

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

RANGES = (-0.1, 0.02, -0.09, 0.05)
RADIAL = {1: 1.0, 3: 337.74, 5: 632052.0}


def surface(kind, orders, cross, seed, xi, eta):
    """The text of a correction, and its value."""
    bases = [(Chebyshev, Legendre, Polynomial)[kind - 1].basis] * 2
    domains = [(-1, 1)] * 2 if kind == 3 else [RANGES[:2], RANGES[2:]]
    is_kept = (lambda m, n: m * n == 0, lambda m, n: True, lambda m, n: m + n < max(orders))[cross]
    powers = [(m, n) for n in range(orders[1]) for m in range(orders[0]) if is_kept(m, n)]
    values = np.random.default_rng(seed).normal(0, 1e-2 if kind == 3 else 1e-4, len(powers)).round(9)
    total = sum(
        value * bases[0](m, domains[0])(xi) * bases[1](n, domains[1])(eta)
        for value, (m, n) in zip(values, powers, strict=True)
    )
    return " ".join([*(f"{n}." for n in (kind, *orders, cross)), *map(str, (*RANGES, *values))]), total


def written_by_iraf(path, projection, texts, trim=False):
    parts = {
        f"WAT{axis}_{start // 68 + 1:03d}": text[start : start + 68]
        for axis, text in enumerate(texts, 1)
        for start in range(0, len(text), 68)
    }
    write(path, data=clean(), **typed(projection), WAT0_001="system=image", **dict.fromkeys(parts, ""))
    for key, part in parts.items():
        edit_card(path, key, f"{key}= '{part.rstrip() if trim else part}'")
    return read_wcs(*plan(path))


def solution(projection, kind, orders, cross, indent=0):
    u, v = X + 1 - TAN["CRPIX1"], Y + 1 - TAN["CRPIX2"]
    xi, eta = TAN["CD1_1"] * u + TAN["CD1_2"] * v, TAN["CD2_1"] * u + TAN["CD2_2"] * v
    (first, dxi), (second, deta) = (surface(kind, orders, cross, seed, xi, eta) for seed in (1, 2))
    radial = "".join(f"projp{k}={RADIAL.get(k, 0.0)} " for k in range(6)) if projection == "ZPX" else ""
    texts = [
        f'wtype={projection.lower()} axtype={axis} {radial}{" " * indent}{name} = "{text} "'
        for axis, name, text in (("ra", "lngcor", first), ("dec", "latcor", second))
    ]
    plain = {"CRVAL1": TAN["CRVAL1"], "CRVAL2": TAN["CRVAL2"]}
    if projection == "ZPX":
        plain |= {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN"} | {f"PV2_{k}": c for k, c in RADIAL.items()}
    else:
        plain |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    return texts, SkyCoord(*WCS(fits.Header(plain)).wcs_pix2world(xi + dxi, eta + deta, 1), unit="deg")


@pytest.mark.parametrize("projection", ["TNX", "ZPX"])
@pytest.mark.parametrize("kind", [1, 2, 3], ids=["Chebyshev", "Legendre", "powers"])
@pytest.mark.parametrize(
    ("orders", "cross"), [((4, 4), 2), ((3, 4), 1), ((4, 2), 0), ((5, 3), 2), ((2, 4), 2)]
)
def test_every_kind_of_surface(tmp_path, projection, kind, orders, cross):
    texts, expected = solution(projection, kind, orders, cross)
    assert_maps(written_by_iraf(tmp_path / "a.fits", projection, texts), expected)


@pytest.mark.parametrize("projection", ["TNX", "ZPX"])
@pytest.mark.parametrize("trim", [False, True], ids=["as written", "trimmed by a later program"])
def test_a_card_may_end_anywhere(tmp_path, projection, trim):
    for indent in range(14):
        texts, expected = solution(projection, 3, (4, 4), 2, indent)
        assert_maps(written_by_iraf(tmp_path / "a.fits", projection, texts, trim), expected)


def test_linear_corrections_are_those_of_starlinks_ast(tmp_path):
    """The shifts are what pyast 4.2 gives. wcslib loses both."""
    texts = [
        f'wtype=tnx {name} = "3. 2. 2. 2. -1. 1. -1. 1. {values}"'
        for name, values in (("lngcor", "0. 0. 0.01"), ("latcor", "0. 0.02 0."))
    ]
    on_equator = TAN | {"CRVAL2": 0.0}
    sky = sky_of(tmp_path, typed("TNX") | {"CRVAL2": 0.0, "WAT1_001": texts[0], "WAT2_001": texts[1]})
    shift = np.subtract(sky.to_sky(5, 7), WCS(fits.Header(on_equator)).all_pix2world(5, 7, 0))
    np.testing.assert_allclose(shift, (-0.000683, -0.001018), atol=1e-6)


def test_without_corrections_tnx_is_tan(tmp_path):
    sky = written_by_iraf(tmp_path / "a.fits", "TNX", ["wtype=tnx axtype=ra", "wtype=tnx axtype=dec"])
    assert_maps(sky, WCS(fits.Header(TAN)).pixel_to_world(X, Y))


@pytest.mark.parametrize(
    "text",
    [
        'lngcor = "3. 2. 2. 2. -1. 1. -1. 1. 0.1 0."',
        'lngcor = "3. 2. 2. 2. -1. 1.',
        'lngcor = "9. 1. 1. 0. 0 1 0 1 2"',
    ],
)
def test_a_correction_that_is_cut_short_or_unknown_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"the WCS is broken: .*lngcor"):
        written_by_iraf(tmp_path / "a.fits", "TNX", [f"wtype=tnx axtype=ra {text}", "wtype=tnx axtype=dec"])


def test_a_shared_sample(real_data):
    sky = read_wcs(*plan(real_data.parent / "failing/tnx_space.fits"))
    # At the reference pixel only the constant terms are left.
    np.testing.assert_allclose(sky.to_sky(255, 255), (150 + 3e-4 / np.cos(np.radians(2)), 2.0003), atol=1e-8)
