"""Telling which visit each input file belongs to. A header is read only if its file has changed."""

import itertools
import json
import pickle
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from fpfpipe.config import GROUPING_REVISION, Config
from fpfpipe.errors import NoImage
from fpfpipe.graph.ledger import Named
from fpfpipe.graph.names import digest, plain_name
from fpfpipe.graph.work import Group, Member, Work
from fpfpipe.inputs.files.urls import identity, is_url
from fpfpipe.inputs.finding.fingerprints import MISSING, fingerprint_files
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.store.index import Entry

_CONCURRENT_FILES = 16  # remote ones, whose requests wait on the network


class Assignment(NamedTuple):
    name: str  # of its visit
    identity: str | None  # as in `Group`
    member: Member


class Scan(NamedTuple):
    groups: list[Group]
    # Files with no image, each with the visit that lists it as failed.
    skipped: list[tuple[Entry, str | None]]
    headers_read: int


class HeadersNeeded(Exception):
    """More files are new or have changed than the scan was allowed to open."""


def scan_inputs(work: Work, inputs: Sequence[Named], most_headers: int | None = None) -> Scan:
    sections = work.config.sections()
    settings = json.dumps([GROUPING_REVISION, sections["input"], sections["visit"]])
    with ThreadPoolExecutor(_CONCURRENT_FILES) as pool:
        each = pool.map if any(is_url(named.image) for named in inputs) else map
        members = list(each(partial(_fingerprinted, settings), inputs))
        changed = sum(not _is_unchanged(*pair) for pair in zip(inputs, members, strict=True))
        if most_headers is not None and changed > most_headers:
            raise HeadersNeeded
        found = list(each(partial(_assign, work.config), inputs, members))
    skipped = [
        (Entry(member.exposure, "", "", identity(member.files.image), member.seen, "", 0), member.stored_in)
        for member, assignment in zip(members, found, strict=True)
        if assignment is None
    ]
    return Scan(gather(filter(None, found)), skipped, changed)


def gather(assignments: Iterable[Assignment]) -> list[Group]:
    """Pack the runs of files that have the same visit."""
    groups = []
    for (name, visit_identity), run in itertools.groupby(assignments, lambda assignment: assignment[:2]):
        members = [assignment.member for assignment in run]
        stored_in = frozenset(member.stored_in for member in members if member.stored_in)
        n_ccds = sum(len(member.detectors or "1") for member in members)
        packed = pickle.dumps(members)
        groups.append(
            Group(name, visit_identity, members[0].exposure, stored_in, len(members), n_ccds, packed)
        )
    return groups


def alone(member: Member) -> Assignment:
    return Assignment(member.exposure, "", member)


def _fingerprinted(settings: str, named: Named) -> Member:
    files = ExposureFiles(named.image, named.sides, named.head, named.outright)
    inputs = fingerprint_files(files)
    # A visit may be told by a pattern in the file's name, so that counts too.
    seen = "" if inputs["image"] == MISSING else digest(f"{inputs['image']}{settings}{files.stem}")
    return Member(named.exposure, files, inputs, seen, named.visit or None, None)


def _is_unchanged(named: Named, member: Member) -> bool:
    return bool(named.seen) and named.seen == member.seen and bool(named.visit or not named.outright)


def _assign(config: Config, named: Named, member: Member) -> Assignment | None:
    """None for a file that is to be passed over."""
    if _is_unchanged(named, member):
        return Assignment(named.visit, None, member) if named.visit else None
    from fpfpipe.inputs.cameras.visits import identify

    try:
        found = identify(member.files, config.input, config.visit)
    except Exception as error:  # reading its pixels will meet the same trouble, and report it
        if isinstance(error, NoImage) and not named.outright and not named.content:
            return None
        member = member._replace(seen="")
        return Assignment(member.stored_in, None, member) if member.stored_in else alone(member)
    member = member._replace(detectors=found.detectors, note=found.note)
    if found.visit is None:
        return alone(member)
    return Assignment(plain_name(found.visit), json.dumps([found.visit, found.guard]), member)
