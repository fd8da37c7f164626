"""An image in memory, read as a run reads a file.

The run's own reader gets it as a FITS file in memory, so that a header means the same in both. An HDU that
is still as it was in its file is read from there, with the primary header, mask and weight that go with it.
"""

import contextlib
import dataclasses
import os
import uuid
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import fsspec
import numpy as np
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from numpy.typing import NDArray

from fpfpipe.api.arguments import numbers, shaped
from fpfpipe.api.foreign_wcs import ForeignWcs
from fpfpipe.errors import FpfpipeError, InputError
from fpfpipe.inputs.cameras.settings import VisitSettings
from fpfpipe.inputs.cameras.visits import identify
from fpfpipe.inputs.finding.listing import ExposureFiles, find_exposures, stem_of
from fpfpipe.inputs.fits.hdus import BLOCK, MAX_PIXELS
from fpfpipe.inputs.fits.layout import CcdLayout, plan_ccds
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from fpfpipe.inputs.wcs.sky_map import SkyMap, read_wcs
from fpfpipe.stages.data.ccd import Ccd, PixelFlag

_IMAGE_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
# Cards that astropy changes when it loads the pixels, and cards by which a reader would take them for a mask.
_STORAGE = ("BITPIX", "BSCALE", "BZERO", "BLANK", "ZBLANK", "CHECKSUM", "DATASUM")
_NAMES = ("EXTNAME", "EXTTYPE", "PRODTYPE", "NEXTEND")
_ROUNDING = 1e-6  # of the largest pixel: astropy scales 16-bit pixels in float32, and the reader in float64


@dataclass(frozen=True)
class Image:
    ccd: Ccd
    layout: CcdLayout
    sky: SkyMap | None
    notes: tuple[str, ...]
    unit: Any = None  # of the pixels, where the image states one
    exposure: str = ""  # these four are known for an HDU of a file
    hdu: int = 0
    n_ccds: int = 1
    files: ExposureFiles | None = None

    def names(self, settings: InputSettings, visits: VisitSettings) -> tuple[str | None, str | None]:
        """Its visit and detector, where the header gives them."""
        if self.files is not None:
            found = identify(self.files, settings, visits)
            return found.visit, found.detectors.get(self.hdu)
        found = identify(ExposureFiles(self.layout.path), _only_hdu_1(settings), visits)
        return found.visit, found.visit and found.detectors.get(1)

    def with_mask(self, mask: Any) -> "Image":
        """More bad pixels."""
        bad = shaped("mask", numbers("mask", _data(mask)), self.layout.shape, "that of the image") != 0
        flags = np.ascontiguousarray(bad) * np.uint8(PixelFlag.BAD)
        return self.with_ccd(mask=flags if self.ccd.mask is None else flags | self.ccd.mask)

    def with_variance(self, variance: Any) -> "Image":
        """A pixel without a usable variance is bad."""
        values = numbers("variance", _data(variance), None if self.unit is None else self.unit**2)
        if values.ndim:
            shaped("variance", values, self.layout.shape, "that of the image")
        with np.errstate(over="ignore"):
            values = np.array(np.broadcast_to(values, self.layout.shape), np.float32, order="C")
        bad = ~((values > 0) & (values < np.inf))
        if bad.all():
            raise ValueError("variance must be positive somewhere")
        values[bad] = np.nan
        return self.with_ccd(variance=values).with_mask(bad)

    def with_wcs(self, wcs: Any) -> "Image":
        if isinstance(wcs, fits.Header):
            header, tables = wcs, []
        elif isinstance(wcs, WCS) and wcs.has_celestial:
            first, *tables = (wcs if wcs.naxis == 2 else wcs.celestial).to_fits(relax=True)
            header = first.header
        elif not isinstance(wcs, WCS) and hasattr(wcs, "pixel_to_world"):
            own = cast(SkyMap, ForeignWcs(wcs, self.layout.shape))
            return dataclasses.replace(self, sky=own, notes=self.layout.notes)
        else:
            found = "one without them" if isinstance(wcs, WCS) else type(wcs).__name__
            raise ValueError(f"wcs must be an astropy WCS or a FITS header with sky axes, not {found}")
        with _as_file(np.zeros((2, 2), np.float32), header, None, InputSettings(), tables) as layout:
            try:
                sky = read_wcs(dataclasses.replace(layout, shape=self.layout.shape))
            except InputError as error:
                raise ValueError(str(error).replace(layout.label, "wcs")) from None
        if sky is None:
            raise ValueError(
                "wcs must be an astropy WCS or a FITS header with sky axes, not one without them"
            )
        return dataclasses.replace(self, sky=sky, notes=self.layout.notes)

    def with_ccd(self, **changes: Any) -> "Image":
        return dataclasses.replace(self, ccd=dataclasses.replace(self.ccd, **changes))


@contextlib.contextmanager
def open_image(image: Any, settings: InputSettings) -> Iterator[Image]:
    """The image's `layout` can be read until the context ends."""
    if isinstance(image, fits.HDUList):
        raise ValueError("image must be one HDU, such as hdus[1], not a whole HDUList")
    if isinstance(image, str | os.PathLike):
        raise ValueError("image must be in memory, not a path: open it with astropy, or give it to `run`")
    if isinstance(image, Cutout2D):
        image = NDData(image.data, wcs=image.wcs)
    opener = _open_hdu if isinstance(image, _IMAGE_HDUS) else _open_array
    with opener(image, settings) as opened:
        yield opened


@contextlib.contextmanager
def _open_array(image: Any, settings: InputSettings) -> Iterator[Image]:
    is_nddata, unit = isinstance(image, NDData), getattr(image, "unit", None)
    header = _header(image.meta) if is_nddata else fits.Header()
    if unit is not None and "BUNIT" not in header:
        header["BUNIT"] = unit.to_string()
    with _as_file(_pixels(image.data if is_nddata else image), header, None, settings) as layout:
        opened = dataclasses.replace(_read(layout), unit=unit)
        yield _with_own_planes(opened, image) if is_nddata else opened


def _with_own_planes(opened: Image, image: NDData) -> Image:
    if image.mask is not None:
        opened = opened.with_mask(np.broadcast_to(image.mask, opened.layout.shape))
    # A raw or simulated image may carry an uncertainty that nothing has filled in yet.
    if image.uncertainty is not None and np.any(image.uncertainty.array > 0):
        if not hasattr(image.uncertainty, "_convert_to_variance"):
            raise ValueError(
                f"image has an uncertainty of unknown kind: make it a {StdDevUncertainty.__name__}"
            )
        with np.errstate(divide="ignore"):
            variance = image.uncertainty.represent_as(VarianceUncertainty)
        opened = opened.with_variance(variance.array if variance.unit is None else variance.quantity)
    if image.wcs is not None:
        try:
            opened = opened.with_wcs(image.wcs)
        except ValueError as error:
            opened = dataclasses.replace(opened, notes=(*opened.notes, f"ra and dec are NaN: {error}"))
    return opened


@contextlib.contextmanager
def _open_hdu(hdu: Any, settings: InputSettings) -> Iterator[Image]:
    stored, primary, has_same_cards = _in_its_file(hdu, settings)
    is_loaded = "data" in vars(hdu)
    if stored and has_same_cards and not (is_loaded and _differ(_physical(hdu), stored.ccd.pixels)):
        yield stored
        return
    with _as_file(_physical(hdu), hdu.header, primary, settings) as layout:
        if stored is None or stored.layout.shape != layout.shape:
            yield _read(layout)
            return
        edited = _read(dataclasses.replace(layout, placement=stored.layout.placement))
        edited = edited.with_ccd(mask=stored.ccd.mask, variance=stored.ccd.variance)
        sky = stored.sky if has_same_cards else edited.sky
        yield dataclasses.replace(stored, ccd=edited.ccd, sky=sky)


def _in_its_file(hdu: Any, settings: InputSettings) -> tuple[Image | None, fits.Header | None, bool]:
    """The HDU as a run reads it, the header that it inherits, and whether its own is still the file's."""
    about = (getattr(hdu, "_bintable", None) or hdu).fileinfo()  # a compressed image is stored as a table
    path = about and about["file"].name
    if not (isinstance(path, str | os.PathLike) and os.path.isfile(path)):
        return None, None, False
    try:
        (files,) = find_exposures([os.fspath(path)], settings)
        layouts = plan_ccds(files, settings)
        (layout,) = (layout for layout in layouts if layout.offset == about["hdrLoc"])
    except (FpfpipeError, ValueError):  # a run would not take it for a CCD, but the caller does
        return None, None, False
    stored = dataclasses.replace(
        _read(layout), exposure=stem_of(layout.path), hdu=layout.hdu, n_ccds=len(layouts), files=files
    )
    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        inherits = layout.hdu > 0 and hdu.header.get("INHERIT", not hdus[0].size)
        has_same_cards = _cards(hdus[layout.hdu].header) == _cards(hdu.header)
        return stored, hdus[0].header if inherits else None, has_same_cards


def _cards(header: fits.Header) -> list[str]:
    return [card.image for card in header.copy().cards if card.keyword and card.keyword not in _STORAGE]


def _differ(pixels: NDArray[Any], stored: NDArray[np.float32]) -> bool:
    if pixels.shape != stored.shape:
        return True
    largest = np.abs(stored).max(initial=0, where=np.isfinite(stored))
    is_scaled = pixels.dtype == np.float32 and pixels.dtype.isnative  # as astropy leaves what it has scaled
    return not np.allclose(pixels, stored, 1e-7, min(_ROUNDING * largest, 0.01) * is_scaled, equal_nan=True)


def _physical(hdu: Any) -> NDArray[Any]:
    """The pixels, without loading them into the HDU, which would rewrite its header."""
    if not hdu.shape:
        raise ValueError("image is an HDU without pixels; those of a mosaic or a packed file are in hdus[1]")
    pixels = _pixels(hdu.data if "data" in vars(hdu) or hdu.fileinfo() is None else hdu.section[...])
    if pixels.dtype.str[1:] not in ("u1", "i2", "i4", "i8"):  # in any other type, astropy has scaled them
        return pixels
    scaled = pixels * float(hdu.header.get("BSCALE", 1)) + hdu.header.get("BZERO", 0)
    return np.where(pixels == hdu.header.get("BLANK", np.nan), np.nan, scaled)


def _data(plane: Any) -> Any:
    return plane.data if isinstance(plane, _IMAGE_HDUS) else plane


def _pixels(image: Any) -> NDArray[Any]:
    array = numbers("image", image)
    if array.squeeze().ndim != 2 or not 0 < array.size <= MAX_PIXELS:
        raise ValueError(
            f"image must have the shape (ny, nx), with 4 to {MAX_PIXELS:,} pixels, not {array.shape}"
        )
    return array.squeeze()


def _header(meta: Any) -> fits.Header:
    if isinstance(meta, fits.Header):
        return meta.copy()
    header = fits.Header()
    for key, value in meta.items():
        # What no card can hold means nothing to a run either.
        with contextlib.suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
            header[str(key)] = getattr(value, "value", value)
    return header


def _read(layout: CcdLayout) -> Image:
    notes, sky = layout.notes, None
    try:
        sky = read_wcs(layout)
    except InputError as error:
        reason = str(error).replace(layout.label, "image") if layout.path.startswith("memory:") else error
        notes = (*notes, f"ra and dec are NaN: {reason}")
    return Image(read_ccd(layout), layout, sky, notes)


@contextlib.contextmanager
def _as_file(
    pixels: NDArray[Any],
    header: fits.Header,
    primary: fits.Header | None,
    settings: InputSettings,
    tables: Any = (),
) -> Iterator[CcdLayout]:
    """The layout of a FITS file in memory, with the pixels in HDU 1 and any distortion `tables` after it."""
    memory, path = fsspec.filesystem("memory"), f"memory://fpfpipe-{uuid.uuid4().hex}.fits"
    ny, nx = pixels.shape
    image = {"XTENSION": "IMAGE", "BITPIX": -32, "NAXIS": 2, "NAXIS1": nx, "NAXIS2": ny}
    with np.errstate(over="ignore"):
        parts = [
            _header_bytes({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0}, primary or fits.Header()),
            _header_bytes(image, header),
            _data_bytes(pixels.astype(">f4")),
        ]
    for table in tables:
        big_endian = table.data.astype(table.data.dtype.newbyteorder(">"))
        parts += [table.header.tostring().encode(), _data_bytes(big_endian)]
    memory.pipe_file(path, b"".join(parts))
    del parts
    try:
        yield plan_ccds(ExposureFiles(path), _only_hdu_1(settings))[0]
    finally:
        memory.rm_file(path)


def _only_hdu_1(settings: InputSettings) -> InputSettings:
    return dataclasses.replace(settings, planes=False, ccd_hdus=("1",), mask_hdus=None, weight_hdus=None)


def _header_bytes(structure: dict[str, Any], header: fits.Header) -> bytes:
    with warnings.catch_warnings(action="ignore"):
        kept = (card for card in header.copy(strip=True).cards if card.keyword not in _STORAGE + _NAMES)
        return fits.Header([*structure.items(), *kept]).tostring().encode("ascii", "replace")


def _data_bytes(array: NDArray[Any]) -> bytes:
    return array.tobytes() + bytes(-array.nbytes % BLOCK)
