"""Which visits of a store can be drawn, and where on the sky they are."""

from collections.abc import Sequence

from fpfpipe.draw.ccds import NotOnSky, VisitCcds
from fpfpipe.draw.cells import cover, enclosing, merged
from fpfpipe.draw.work import Footprint, Problem, Work, digest
from fpfpipe.errors import StoreError
from fpfpipe.store.records import VisitRecord
from fpfpipe.store.root import Store


def find_footprints(work: Work, names: Sequence[str]) -> list[Footprint | Problem]:
    """Only the records are read. A visit that has just gone is passed over."""
    return [found for found in work.store.map(lambda name: _footprint(work.store, name), names) if found]


def _footprint(store: Store, name: str) -> Footprint | Problem | None:
    try:
        if (record := store.current_visit(name)) is None:
            return None
        visit = VisitCcds(store, record)
        visit.require_models()
        store.require(next(each for each in record.exposures if each.stages), "psf")
    except StoreError as error:
        return Problem(name, str(error), not isinstance(error, NotOnSky))
    _, ranges = cover(enclosing(visit.circles)[None])
    has_color = any(ccd.psf and ccd.psf.get("color") for each in record.exposures for ccd in each.ccds)
    return Footprint(name, _version(record), merged(ranges), len(visit.ccds), has_color)


def reopen(store: Store, name: str, version: str) -> VisitCcds:
    """Raises StoreError unless the visit is still as it was when its footprint was taken."""
    record = store.current_visit(name)
    if record is None or _version(record) != version:
        raise StoreError(f"{store}: visit {name!r} changed while it was drawn: give the same command again")
    return VisitCcds(store, record)


def _version(record: VisitRecord) -> str:
    """Each attempt writes to a folder of its own, and never changes it."""
    folders = [stage.folder for stage in record.stages.values()]
    return digest(folders, [each.exposure for each in record.exposures])
