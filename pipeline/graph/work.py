"""What passes between tasks, and to and from the client. None of it holds a star's pixels."""

import pkgutil
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fpfpipe.clusters.versions import require_version
from fpfpipe.config import Config
from fpfpipe.errors import FpfpipeError
from fpfpipe.inputs.files.urls import redact
from fpfpipe.store.records import CcdRecord, Failure
from fpfpipe.store.root import Store

if TYPE_CHECKING:
    from fpfpipe.store.models import PsfPart
    from fpfpipe.store.stamps import StampsPart
    from fpfpipe.store.tables import Columns


@dataclass(frozen=True)
class Work:
    """What every task of one exposure is told."""

    store: Store
    config: Config
    exposure: str
    stages: tuple[str, ...]
    catalog_fingerprint: str | None
    version: str


@dataclass
class CcdOutcome:
    """As much as was made of one CCD. It goes from worker to worker, but Dask tells the client its type."""

    record: CcdRecord | None = None
    stamps: "StampsPart | None" = None
    centroids: "Columns | None" = None
    psf: "PsfPart | None" = None
    failure: Failure | None = None


@dataclass(frozen=True)
class Draft:
    """What an attempt wrote, for the client to commit."""

    folder: str
    objects: dict[str, dict[str, int]]  # for each stage that came through, its objects' lengths
    ccds: list[CcdRecord]
    failures: list[Failure]


def perform(task: str, work: Work, *arguments: Any) -> Any:
    """Run a function of `tasks`. Going by name spares the client and the scheduler the science's imports."""
    require_version(work.version)
    return pkgutil.resolve_name(f"fpfpipe.graph.tasks:{task}")(work, *arguments)


def describe_error(error: BaseException) -> str:
    """The cause, as a failure record holds it."""
    return redact(str(error) if isinstance(error, FpfpipeError) else f"{type(error).__name__}: {error}")
