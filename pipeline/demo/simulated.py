"""Simulated exposures as FITS files, for the demo, the benchmarks and the tests."""

import os
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from fpfpipe.stages.simulate.ccd import Scene, Truth, simulate_ccd

PIXEL_SCALE = 0.187 / 3600  # degrees, as on CFHT's MegaCam
CCD_GAP = 64  # pixels
CCDS_IN_A_ROW = 9


def write_exposure(
    path: str | os.PathLike[str] | BinaryIO,
    scenes: Scene | Sequence[Scene],
    *,
    seed: int = 0,
    rice: bool = False,
    pointing: tuple[float, float] = (150.0, 2.0),
) -> dict[int, Truth]:
    """Write an exposure with a TAN WCS, and return each CCD's truth by the index of its HDU.

    One scene gives a single image, and a sequence gives one extension for each. The pixels are float32, or
    with `rice` tile-compressed 16-bit integers, as archives serve them. `pointing` is the (ra, dec) of the
    middle of the first CCD.
    """
    in_primary = isinstance(scenes, Scene) and not rice
    hdus = fits.HDUList([] if in_primary else [fits.PrimaryHDU()])
    truths = {}
    for index, scene in enumerate([scenes] if isinstance(scenes, Scene) else scenes):
        # An exposure's seed and a CCD's index are mixed, so that no two CCDs of a field look alike.
        ccd_seed = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
        ccd, truths[len(hdus)] = simulate_ccd(scene, ccd_seed)
        header, name = _header(scene, index, pointing), f"ccd{index:02}"
        if in_primary:
            hdus.append(fits.PrimaryHDU(ccd.pixels, header))
        elif rice:
            counts = np.rint(ccd.pixels).clip(0, 65535).astype(np.uint16)
            hdus.append(fits.CompImageHDU(counts, header, name, compression_type="RICE_1"))
        else:
            hdus.append(fits.ImageHDU(ccd.pixels, header, name))
    hdus.writeto(path, overwrite=True)
    return truths


def _header(scene: Scene, index: int, pointing: tuple[float, float]) -> fits.Header:
    ny, nx = scene.field.shape
    row, column = divmod(index, CCDS_IN_A_ROW)
    return fits.Header(
        {
            "GAIN": scene.gain,
            "SATURATE": scene.saturation,
            "RADESYS": "ICRS",
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRVAL1": pointing[0],
            "CRVAL2": pointing[1],
            "CRPIX1": (nx + 1) / 2 - column * (nx + CCD_GAP),
            "CRPIX2": (ny + 1) / 2 - row * (ny + CCD_GAP),
            "CD1_1": -PIXEL_SCALE,
            "CD1_2": 0.0,
            "CD2_1": 0.0,
            "CD2_2": PIXEL_SCALE,
        }
    )
