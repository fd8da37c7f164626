"""What passes between the client and the tasks. None of it holds a star's pixels."""

import pickle
import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fpfpipe.clusters.versions import require_version
from fpfpipe.config import STAGES, Config
from fpfpipe.errors import FpfpipeError
from fpfpipe.inputs.files.urls import redact
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.store.commit import Ticket
from fpfpipe.store.objects import new_token
from fpfpipe.store.root import Store
from fpfpipe.store.tally import VisitStatus

KILLED = "it killed every worker that took it: too little memory, or a crash"


@dataclass(frozen=True)
class Work:
    """What every task of a run is told."""

    store: Store
    config: Config
    until: str
    # False in a run with no inputs whose options leave the extract stage alone: the stored stamps then stand,
    # whatever settings they were cut with, and no FITS file is looked at.
    reextract: bool
    tables: Mapping[str, str]  # the fingerprints of the "catalog" and the "colors", if there are any
    lease: str | None  # its key; None in a dry run
    token: str = field(default_factory=new_token)  # tells this run from others on the same workers

    @property
    def stages(self) -> tuple[str, ...]:
        return tuple(STAGES)[: list(STAGES).index(self.until) + 1]


class Member(NamedTuple):
    """An input file, as the scan found it."""

    exposure: str
    files: ExposureFiles
    inputs: dict[str, str]  # the files' fingerprints, taken before they are read
    seen: str  # as in its record
    stored_in: str | None  # the visit that has a record of it
    detectors: dict[int, str] | None  # None if its headers were not read, being the same as before
    note: str = ""
    apart: bool = False  # whether it was turned away from the visit that its headers name


class Group(NamedTuple):
    """Files that belong to one visit."""

    name: str  # of the visit, if no other has a claim to it
    identity: str | None  # as in its record; None if they belong to the stored visit of that name
    first: str  # the name of its first exposure
    stored_in: frozenset[str]
    n_files: int
    n_ccds: int  # as far as is known
    members: bytes


@dataclass(frozen=True)
class Request:
    """A visit to be planned."""

    visit: str
    identity: str | None = None  # None leaves it as it is stored
    members: tuple[bytes, ...] = ()
    stored_in: frozenset[str] = frozenset()
    n_ccds: int = 1
    only_tidy: bool = False  # it is no part of the run, but for what a killed run or a move has left in it
    leaving: frozenset[str] = frozenset()  # exposures in its record that are no longer its own
    earlier: VisitStatus | None = None  # what this run has done with it already

    @property
    def touches(self) -> frozenset[str]:
        """The visits whose objects must stay in place while this one is under way."""
        return self.stored_in | {self.visit}


@dataclass(frozen=True)
class Job:
    """The plan for one visit."""

    request: Request
    members: dict[str, Member] = field(default_factory=dict)
    cut: dict[str, str] = field(default_factory=dict)  # the exposures to be read from FITS, and why
    # What is stale besides, and why. "stamps" here means that stored stamps are to be joined anew.
    stages: tuple[str, ...] = ()
    reason: str = "up to date"
    n_ccds: dict[str, int] = field(default_factory=dict)  # of each exposure, as far as is known
    strays: tuple[str, ...] = ()  # what unfinished attempts left
    is_named: bool = False  # whether the run names some of its files, and is about those alone
    deadly: frozenset[tuple[str, int]] = frozenset()  # the CCDs that kill workers, by exposure and number

    def stretch(self, start: int, stop: int) -> Iterator[tuple[str, range]]:
        """The visit's CCDs from `start` to `stop`, as exposures with the numbers of theirs."""
        first = 0
        for exposure, n_ccds in self.n_ccds.items():
            if part := range(max(0, start - first), min(n_ccds, stop - first)):
                yield exposure, part
            first += n_ccds


class Order(NamedTuple):
    """A job, as the client handles it."""

    visit: str
    job: bytes
    n_files: int  # that the run counts
    n_ccds: int  # 0 if only the record is to be written
    is_small: bool  # done sooner in the client's process than worker processes take to start
    revised: tuple[str, ...]  # the stages that are stale because this release makes them otherwise


class Verdict(NamedTuple):
    """The answer to a request."""

    order: Order | None  # None if there is nothing to write
    status: VisitStatus | None  # if there is no order, and the visit is part of the run
    turned_away: list[Group]


class Draft(NamedTuple):
    """What an attempt wrote, for the client to accept."""

    ticket: Ticket
    status: VisitStatus | None
    lines: list[tuple[str, str]]  # each exposure's, in the index
    left: frozenset[str]  # the leaving exposures that the record no longer has


def perform(task: str, version: str, work: bytes, arguments: bytes, *results: Any) -> Any:
    """Run the function `module:name` on the pickled arguments and other tasks' results.

    The module is in this package, unless its name starts with "fpfpipe.".
    Going by name and by bytes spares the client and the scheduler the science's imports, and much unpickling.
    """
    require_version(version)
    function = pkgutil.resolve_name(task if task.startswith("fpfpipe.") else f"fpfpipe.graph.{task}")
    return function(pickle.loads(work), *pickle.loads(arguments), *results)


def describe_error(error: BaseException) -> str:
    """The cause, as a failure record holds it."""
    return redact(str(error) if isinstance(error, FpfpipeError) else f"{type(error).__name__}: {error}")
