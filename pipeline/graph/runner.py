"""`fpfpipe.run`: from the options to a store that is up to date."""

import contextlib
import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from fpfpipe.clusters.settings import read_cluster_file
from fpfpipe.config import STAGES, Config, read_sections
from fpfpipe.errors import FpfpipeError, UsageError
from fpfpipe.graph.plan import Job, Planner
from fpfpipe.graph.progress import Progress
from fpfpipe.graph.settle import new_record, unchanged_record
from fpfpipe.graph.work import Draft, describe_error
from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.stages.settings import suggest
from fpfpipe.store.commit import commit, tidy
from fpfpipe.store.lease import Lease
from fpfpipe.store.records import Failure, Record
from fpfpipe.store.root import DamagedRecord, Store
from fpfpipe.store.status import ExposureStatus, Status

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("fpfpipe")

Path = str | os.PathLike[str]

# Below this size a lone file is done sooner in this process than worker processes take to start.
_SMALL_FILE_BYTES = 200e6


def run(
    inputs: Path | Iterable[Path] | None,
    store: Path,
    client: "Client | None" = None,
    *,
    config: Path | Mapping[str, Any] | None = None,
    catalog: Path | None = None,
    method: str | None = None,
    until: str = "psf",
    workers: int | None = None,
    scheduler: Path | None = None,
    cluster: Path | None = None,
    dry_run: bool = False,
) -> Status:
    """Bring a store up to date with the inputs and the settings. An exposure that already is, is skipped.

    Parameters
    ----------
    inputs
        FITS files, folders, globs, URLs or ``@list.txt``. With none, the store's own exposures are redone
        as far as the options change them, and the settings that the options leave alone are the store's.
    store
        A folder or an object-store URL: a store, or a place that is empty.
    client, workers, scheduler, cluster
        Where to compute; at most one. A Dask client, a number of local workers (by default one for each
        core), a scheduler's address or file, or a cluster's TOML file.
    config
        A TOML file, or its sections as a mapping.
    catalog, method
        The user's own stars, and the centroid to adopt. Both override the config.
    until
        The last stage: "stamps", "centroids" or "psf".
    dry_run
        Only plan: the result's exposures hold what would be done and why, and nothing is written.

    Returns
    -------
    Status
        The exposures of this run. One that fails raises nothing, and is listed in ``failed``.

    Examples
    --------
    >>> status = fpfpipe.run(["night1/*.fits"], "field.fpf", method="fpf3")  # doctest: +SKIP
    >>> status.failed  # doctest: +SKIP
    []
    """
    paths = _paths(inputs)
    place = {"client": client, "workers": workers, "scheduler": _text(scheduler), "cluster": _text(cluster)}
    _check_options(until, place)
    target = Store(store)
    stored = target.config()
    if not paths and stored is None:
        raise UsageError(f"{target}: no store is there to redo, and no inputs were given")

    sections = _sections(config)
    base = Config() if paths or stored is None else stored
    settings = base.with_sections(sections, "config").with_options(_text(catalog), method)
    reextract = bool(paths or catalog or sections.keys() & STAGES["stamps"])
    if reextract and settings.catalog.path:
        from fpfpipe.inputs.catalogs.catalog import read_catalog

        read_catalog(settings.catalog)  # a wrong catalogue stops the run now, not each exposure later
    exposures = find_exposures(paths, settings.input) if paths else []
    planner = Planner(target, settings, until, reextract)

    with contextlib.nullcontext() if dry_run else Lease(target.objects) as lease:
        names = [] if paths else target.exposures()
        jobs = planner.plan_inputs(exposures) if paths else planner.plan_stored(names)
        if lease is None:
            return Status(str(target), [_status_of(job, unchanged_record(job)) for job in jobs])
        target.write_config(settings)
        with Progress(len(exposures or names)) as progress:
            return _Run(target, settings, lease, progress).complete(jobs, place)


def _paths(inputs: Path | Iterable[Path] | None) -> list[str]:
    if isinstance(inputs, str | os.PathLike):
        return [os.fspath(inputs)]
    return [] if inputs is None else [os.fspath(path) for path in inputs]


def _sections(config: Path | Mapping[str, Any] | None) -> Mapping[str, Any]:
    if config is None:
        return {}
    return config if isinstance(config, Mapping) else read_sections(os.fspath(config))


def _text(path: Path | None) -> str | None:
    return None if path is None else os.fspath(path)


def _check_options(until: str, place: dict[str, Any]) -> None:
    if until not in STAGES:
        raise UsageError(f"until cannot be {until!r}: {suggest(until, STAGES)}")
    if len(given := [name for name, value in place.items() if value is not None]) > 1:
        raise UsageError(f"{' and '.join(given)} both say where to compute: give one of them")
    if place["workers"] is not None and place["workers"] < 1:
        raise UsageError(f"workers must be 1 or more, not {place['workers']}")
    if place["cluster"] is not None:
        read_cluster_file(place["cluster"])


def _status_of(job: Job, record: Record) -> ExposureStatus:
    return ExposureStatus.of(record, job.stages, job.reason)


class _Run:
    """The client's side of a run, which alone changes what the store's readers see."""

    def __init__(self, store: Store, config: Config, lease: Lease, progress: Progress) -> None:
        self._store, self._config, self._lease, self._progress = store, config, lease, progress
        self._settled: list[ExposureStatus] = []

    def complete(self, jobs: Iterator[Job], place: dict[str, Any]) -> Status:
        stale = self._stale(jobs)
        if first := list(itertools.islice(stale, 2)):  # with nothing to do, Dask is not even imported
            from fpfpipe.clusters.connect import connect
            from fpfpipe.graph.dispatch import Dispatcher

            # Several exposures get worker processes, so that a crash in one spares the others.
            in_process = len(first) == 1 and (place["workers"] == 1 or _is_small(first[0]))
            with connect(**place, in_process=in_process) as client:
                dispatcher = Dispatcher(client, self._store, self._config, self._progress.finish_ccd)
                with contextlib.closing(dispatcher.run(itertools.chain(first, stale))) as outcomes:
                    for job, outcome in outcomes:
                        self._settle(job, outcome)
        self._tidy_the_rest()
        return Status(str(self._store), sorted(self._settled, key=lambda status: status.exposure))

    def _stale(self, jobs: Iterator[Job]) -> Iterator[Job]:
        for job in jobs:
            self._lease.check()
            tidy(self._store, job.exposure, job.previous, job.found)
            if job.stages:
                yield job
                continue
            if (record := unchanged_record(job)) != job.previous:
                commit(self._store, record)
            self._report(job, record)

    def _settle(self, job: Job, outcome: Draft | Failure) -> None:
        self._lease.check()
        try:
            if isinstance(outcome, Failure):
                # First, since the disk may be full of its draft.
                tidy(self._store, job.exposure, job.previous)
                record = unchanged_record(job, outcome)
            else:
                record = new_record(job, outcome, self._config)
            commit(self._store, record)
        except Exception as error:  # of any file system's kind
            raise FpfpipeError(
                f"{self._store}: cannot record {job.exposure!r}: {describe_error(error)}. "
                "What was stored before is safe: mend the store, and run the same command again"
            ) from error
        self._report(job, record)

    def _report(self, job: Job, record: Record) -> None:
        self._settled.append(_status_of(job, record))
        self._progress.finish_exposure(job, self._settled[-1])

    def _tidy_the_rest(self) -> None:
        """Clear the drafts of exposures that were no part of this run, and late ones of those that failed."""
        clean = {status.exposure for status in self._settled if not status.failures}
        rest = set(self._store.objects.names("exposures")) - clean
        for _ in self._store.map(self._tidy_one, sorted(rest)):
            pass

    def _tidy_one(self, exposure: str) -> None:
        self._lease.check()
        with contextlib.suppress(DamagedRecord, NotADirectoryError):
            tidy(self._store, exposure, self._store.find_record(exposure))


def _is_small(job: Job) -> bool:
    if "stamps" not in job.stages:
        return True
    return os.path.isfile(job.files.image) and os.path.getsize(job.files.image) < _SMALL_FILE_BYTES
