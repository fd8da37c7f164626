"""Which visits are of one camera, and where its detectors lie."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fpfpipe.report.stars import Stars, ccds_of, local_wcs
from fpfpipe.stages.data.ccd import Box
from fpfpipe.stages.data.focal_plane import Anchors, Placement, place_ccds
from fpfpipe.stages.data.sky import SkyFrames
from fpfpipe.store.objects import Objects
from fpfpipe.store.records import VisitRecord
from fpfpipe.store.wcs import read_ccd_wcs

MAX_DETECTORS = 400  # that are mapped: LSSTCam has 189, but a survey may call each of its sky cells one

_NO_ANCHORS = Anchors(*np.empty((6, 0)))


class Camera(NamedTuple):
    """Visits that share this are stacked, detector by detector."""

    instrument: str = ""
    detectors: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()


def camera_of(visit: VisitRecord) -> Camera:
    """Where the headers name the visit, it may lack any detectors. Elsewhere they are all that we go by."""
    shapes = [tuple(ccd.shape) for _, ccd in ccds_of(visit).values()]
    if visit.identity and shapes:
        instrument = re.split(r"[\W\d]", json.loads(visit.identity)[0])[0]
        # A camera's CCDs may differ a little, or be mounted sideways. Binning halves them.
        return Camera(instrument, (), (round(math.log2(max(map(max, shapes)))),))
    failed = {
        record.detectors.get(failure.ccd, str(failure.ccd))
        for record in visit.exposures
        for failure in record.failures
        if failure.ccd is not None
    }
    return Camera("", tuple(sorted({*ccds_of(visit), *failed})), shapes[0] if shapes else ())


def anchors_of(objects: Objects, visit: VisitRecord, stars: Stars) -> dict[str, Anchors]:
    """The WCS at each detector's stars or, where it has none and the store has its WCS, at its middle."""
    anchors = star_anchors(stars)
    for detector, (record, ccd) in ccds_of(visit).items():
        if detector not in anchors and (wcs := read_ccd_wcs(objects, record, ccd.hdu)):
            x, y = np.reshape(ccd.bounds, (2, 2)).mean(axis=1, keepdims=True)
            at = SkyFrames.about(x, y, wcs)
            if np.isfinite(list(vars(at).values())).all():
                anchors[detector] = Anchors(
                    np.zeros(1, np.int32), x + 1j * y, at.ra, at.dec, *local_wcs(vars(at))
                )
    return anchors


def star_anchors(stars: Stars) -> dict[str, Anchors]:
    on_sky = stars[np.isfinite(stars.ra)].by_detector()
    return {name: Anchors(s.ccd, s.position, s.ra, s.dec, s.conformal, s.mirrored) for name, s in on_sky}


def lay_out(
    bounds: Mapping[str, Box], visits: Iterable[Mapping[str, Anchors]]
) -> tuple[dict[str, Placement], bool]:
    """Place the detectors by the WCS of some visits, along the axes of the first, and say whether it served.

    A later visit adds its detectors by way of one that is already placed. The rest are tiled above them.
    """
    placed: dict[str, Placement] = {}
    for anchors in visits:
        own = _place_by_wcs({name: box for name, box in bounds.items() if name in anchors}, anchors)
        if shared := next((name for name in own if name in placed), None):
            added = {name: _carry(each, own[shared], placed[shared]) for name, each in own.items()}
            placed |= {name: each for name, each in added.items() if name not in placed}
        placed = placed or own
    rest = [name for name in bounds if name not in placed]
    if not rest:
        return placed, True
    tiles, _ = place_ccds(dict(enumerate(bounds[name] for name in rest)), _NO_ANCHORS)
    corner = 0j
    if placed:
        corners = np.concatenate([placement.cells() for placement in placed.values()])
        corner = complex(corners.real.min(), corners.imag.max() + 0.15 * tiles[0].size.imag)
    tiled = {rest[i]: dataclasses.replace(tile, origin=tile.origin + corner) for i, tile in tiles.items()}
    return placed | tiled, bool(placed)


def _place_by_wcs(bounds: Mapping[str, Box], anchors: Mapping[str, Anchors]) -> dict[str, Placement]:
    if not (names := list(bounds)):
        return {}
    parts = (
        dataclasses.replace(anchors[name], ccd=np.full(len(anchors[name].ccd), number, np.int32))
        for number, name in enumerate(names)
    )
    joined = Anchors(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
    placed, by_wcs = place_ccds(dict(enumerate(bounds.values())), joined)
    return {names[number]: placement for number, placement in placed.items()} if by_wcs else {}


def _carry(placement: Placement, old: Placement, new: Placement) -> Placement:
    """Move a detector along with another, which goes from `old` to `new`."""

    def moved(z: complex) -> complex:
        on_other = np.array((z - old.origin) / old.turn)
        return complex(new.place(on_other.conj() if old.mirrored else on_other))

    origin, mirrored = moved(placement.origin), placement.mirrored ^ old.mirrored ^ new.mirrored
    return Placement(placement.bounds, origin, moved(placement.origin + placement.turn) - origin, mirrored)
