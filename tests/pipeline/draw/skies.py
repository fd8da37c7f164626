"""Exposures that GalSim draws on turned, mirrored and sheared CCDs, and what astropy makes of them."""

import warnings

import galsim
import numpy as np
import pandas as pd
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

SHAPE = (330, 360)
SCALE = 0.25 / 3600
SIP = {"A_ORDER": 2, "B_ORDER": 3, "A_2_0": 3e-5, "A_1_1": -2e-5, "B_0_2": -4e-5, "B_3_0": -5e-8}
PV = {"PV1_1": 1.01, "PV2_1": 0.99, "PV1_4": 0.3, "PV1_7": -9.0, "PV2_5": 0.2, "PV2_10": -9.0}


def solution(kind, place, centre, angle, mirror=1, shear=0.0, **more):
    """`centre` is where the middle of the CCD is from `place`, in pixels to the east and north."""
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = turn @ [[-mirror, shear], [0, 1 + shear / 2]]
    crpix = (np.array(SHAPE[::-1]) + 1) / 2 - np.linalg.solve(matrix, centre)
    names = ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CD1_1", "CD1_2", "CD2_1", "CD2_2")
    numbers = np.round([*place, *crpix, *SCALE * matrix.ravel()], 13).tolist()
    types = {"CTYPE1": f"RA---{kind}", "CTYPE2": f"DEC--{kind}", "RADESYS": "ICRS"}
    return types | dict(zip(names, numbers, strict=True)) | more


# The headers of each exposure's CCDs. The second CCD of "pole" overlaps the first, and "blank" has no stars.
FIELD = {
    "blank": [solution("TAN", (0.0, -20.0), (0, 300), 0)],
    "dither": [solution("TAN", (359.99, -20.0), (0, 0), 1.0, -1)],
    "meridian": [
        solution("TAN-SIP", (0.0, -20.0), (0, 0), 0.5, -1, 0.2, **SIP),
        solution("TPV", (0.0, -20.0), (-620, 50), 2.2, 1, -0.15, **PV),
    ],
    "pole": [
        solution("TAN", (40.0, 89.995), (10, 20), 4.0, -1, 0.1),
        solution("ZPN", (40.0, 89.995), (250, 0), 0.3, PV2_1=1.0, PV2_3=42.0),
    ],
}
CCDS = [(name, hdu, cards) for name, each in FIELD.items() for hdu, cards in enumerate(each, 1)]


def true_psf(color):
    """In pixels, without the pixel. It is 3% narrower for each magnitude of colour."""
    return galsim.Gaussian(fwhm=3.6 * (1 - 0.03 * (color - 1))).shear(g1=0.08, g2=-0.05)


def astropy_wcs(cards):
    with warnings.catch_warnings(action="ignore"):
        return WCS(fits.Header(cards))


def write_field(folder, names=tuple(FIELD), galaxies=None):
    """The exposures, in a folder of that name, and their stars' colours, as the column g_i of stars.csv.

    `galaxies` has ra, dec, g_i, and each one's profile on the sky.
    """
    (folder / "exposures").mkdir()
    rng, tables = np.random.default_rng(0), []
    files = {name: fits.HDUList([fits.PrimaryHDU()]) for name in names}
    for name, hdu, cards in (ccd for ccd in CCDS if ccd[0] in names):
        image = galsim.ImageF(*SHAPE[::-1], xmin=0, ymin=0, scale=1)
        x, y = np.mgrid[30:340:50, 35:310:52].reshape(2, -1) + rng.uniform(-4, 4, (2, 42))
        color = rng.uniform(0, 2, 42)
        for star in range(42 if name != "blank" else 0):
            stamp = true_psf(color[star]).withFlux(rng.uniform(5e4, 2e5))
            stamp = stamp.drawImage(nx=32, ny=32, scale=1, center=(x[star], y[star]))
            image[stamp.bounds] += stamp
        for row in () if galaxies is None else overlaps(galaxies).itertuples():
            if (row.exposure, row.ccd) == (name, hdu):
                in_pixels = local_wcs(name, hdu, row.x, row.y).toImage(row.profile)
                galsim.Convolve(in_pixels, true_psf(row.g_i)).drawImage(
                    image, center=(row.x, row.y), add_to_image=True
                )
        ra, dec = astropy_wcs(cards).all_pix2world(x, y, 0)
        tables += [pd.DataFrame({"ra": ra, "dec": dec, "g_i": color})] * (name != "blank")
        pixels = rng.normal(image.array + 100, 2).astype(np.float32)
        files[name].append(fits.ImageHDU(pixels, fits.Header(cards | {"GAIN": 25.0})))
    for name, hdus in files.items():
        hdus.writeto(folder / "exposures" / f"{name}.fits")
    pd.concat(tables).to_csv(folder / "stars.csv", index=False)


def galaxies(n, seed=0):
    """On and around every CCD, in no order."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(-60, 410, (2, len(CCDS), n // len(CCDS)))
    places = [astropy_wcs(ccd[2]).all_pix2world(*each, 0) for ccd, *each in zip(CCDS, x, y, strict=True)]
    ra, dec = rng.permutation(np.hstack(places), axis=1)
    ids = 2**60 + 3 * np.arange(len(ra))
    return pd.DataFrame({"id": ids, "ra": ra, "dec": dec, "g_i": rng.uniform(0, 2, len(ra))})


def overlaps(table):
    """Each row of the table with each CCD that holds it, by astropy."""
    found, places = [], SkyCoord(table.ra, table.dec, unit="deg")
    for name, hdu, cards in CCDS:
        wcs = astropy_wcs(cards)
        near = table[places.separation(wcs.pixel_to_world(180, 165)).arcsec < 100]
        x, y = wcs.all_world2pix(near.ra, near.dec, 0, tolerance=1e-7)
        on = (np.abs(x - 179.5) < 180) & (np.abs(y - 164.5) < 165)
        found.append(near.assign(visit=name, exposure=name, ccd=hdu, x=x, y=y)[on])
    return pd.concat(found)


def local_wcs(name, hdu, x, y):
    """GalSim's own; but astropy's offsets at the pole, where GalSim's differences of ra and dec fail."""
    cards = FIELD[name][int(hdu) - 1]
    if name != "pole":
        return galsim.GSFitsWCS(header=cards).local(galsim.PositionD(x + 1, y + 1))
    wcs = astropy_wcs(cards)
    east, north = wcs.pixel_to_world(x, y).spherical_offsets_to(wcs.pixel_to_world([x + 1, x], [y, y + 1]))
    return galsim.JacobianWCS(*-east.arcsec, *north.arcsec)


def shape_of(profile):
    """T, e1 and e2 of a profile on the sky that includes its pixel."""
    fit = profile.drawImage(nx=64, ny=64, scale=0.1, method="no_pixel", dtype=float).FindAdaptiveMom()
    e1, e2 = fit.observed_e1, fit.observed_e2
    return np.array([2 * (0.1 * fit.moments_sigma) ** 2 / np.sqrt(1 - e1**2 - e2**2), e1, e2])


def true_shape(row):
    """For a row of `overlaps`."""
    with_pixel = galsim.Convolve(true_psf(row.g_i), galsim.Pixel(1))
    return shape_of(local_wcs(row.exposure, row.ccd, row.x, row.y).toWorld(with_pixel))
