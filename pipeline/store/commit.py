"""Turning a draft into a result.

A draft ends with its ticket: the record that it would have, lying among its own objects. The client accepts
one draft of a visit, and `commit` then moves that ticket into the record's place. A ticket can be used once,
and a commit deletes only what its ticket lists. So a commit may be repeated, or be carried out by a worker
that was cut off and returns long after, and it will harm no later result.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from fpfpipe.errors import StoreError
from fpfpipe.store.objects import Objects, new_token
from fpfpipe.store.records import CENTROIDS, VisitRecord
from fpfpipe.store.root import MOVES, published_key, record_key, visit_folder

_TICKET = ".ticket"


@dataclass(frozen=True)
class Ticket:
    """What a commit is to do."""

    visit: str
    key: str
    size: int  # of the record
    digest: str | None  # of the record; None if the visit has no exposure left, and is to go
    table: str | None  # the centroid table to publish
    obsolete: tuple[str, ...]  # the objects that the record does not name
    moves: Mapping[str, str]  # the visit that each newly joined exposure was stored in before


def write_ticket(objects: Objects, record: VisitRecord, moves: Mapping[str, str]) -> Ticket:
    """End a draft. Its objects reach the disk first, so that no power cut leaves a record over a torn one."""
    folder, data, sizes = visit_folder(record.visit), record.encode(), record.sizes
    found = objects.sizes(folder)
    objects.sync(key for key in sizes if key in found)
    key = f"{folder}/{new_token()}{_TICKET}"
    objects.write(key, data)
    table = record.key(CENTROIDS) if "centroids" in record.stages else None
    return Ticket(
        visit=record.visit,
        key=key,
        size=len(data),
        digest=_digest(data) if record.exposures else None,
        table=table if table and found.get(table) == sizes[table] else None,
        obsolete=tuple(sorted(found.keys() - sizes.keys())),
        moves=moves,
    )


def commit(objects: Objects, ticket: Ticket, lease: str) -> None:
    """Make the draft the visit's result. `lease` is the key of the lease of the run that accepted it."""
    if objects.size(lease) is None:
        raise StoreError(f"{objects}: this run lost its lease, and another may have taken over")
    if objects.size(ticket.key) is not None:
        with contextlib.suppress(FileNotFoundError):  # the same commit, on another worker, was quicker
            _replace_record(objects, ticket)
    if _stored_digest(objects, ticket.visit) != ticket.digest:
        raise StoreError(f"{objects}: the draft of {ticket.visit!r} was deleted before it was recorded")
    if ticket.obsolete:
        objects.sync(["records"] if ticket.digest else [])  # or a power cut could bring back the old record
        objects.delete(ticket.obsolete)
    if ticket.obsolete or ticket.digest is None:
        objects.prune(visit_folder(ticket.visit))


def discard(objects: Objects, strays: Iterable[str]) -> None:
    """Free the space that unfinished attempts took. Their tickets stay, as the sign of a commit cut short."""
    objects.delete(key for key in strays if not key.endswith(_TICKET))


def _replace_record(objects: Objects, ticket: Ticket) -> None:
    if ticket.moves:  # readers pass over these exposures in their old visits, until those are written anew
        note = {"visit": ticket.visit, "from": ticket.moves}
        objects.write(f"{MOVES}/{ticket.key.rpartition('/')[2]}.json", json.dumps(note).encode())
        objects.delete(map(published_key, set(ticket.moves.values())))
    # A crash between these two steps leaves the ticket, which tells the next run to publish again.
    if ticket.table:
        objects.copy(ticket.table, published_key(ticket.visit))
    else:
        objects.delete([published_key(ticket.visit)])
    if ticket.digest:
        objects.move(ticket.key, record_key(ticket.visit))
    else:
        objects.delete([record_key(ticket.visit), ticket.key])


def _stored_digest(objects: Objects, visit: str) -> str | None:
    try:
        return _digest(objects.read(record_key(visit)))
    except FileNotFoundError:
        return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
