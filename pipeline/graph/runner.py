"""`fpfpipe.run`: from the options to a store that is up to date."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from fpfpipe.config import STAGES, Config, read_sections
from fpfpipe.errors import UsageError
from fpfpipe.graph.conductor import Conductor
from fpfpipe.graph.ledger import Ledger
from fpfpipe.graph.pool import ComputeOptions, Pool
from fpfpipe.graph.progress import Progress
from fpfpipe.graph.work import Work
from fpfpipe.inputs.finding.listing import stream_exposures
from fpfpipe.stages.settings import suggest
from fpfpipe.store.lease import Lease
from fpfpipe.store.root import Store
from fpfpipe.store.status import Status

if TYPE_CHECKING:
    from distributed import Client

Path = str | os.PathLike[str]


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
    colors: Path | None = None,
    color_column: str | None = None,
    dashboard: int | bool | None = None,
    memory_limit: str | int | None = None,
) -> Status:
    """Bring a store up to date with the inputs and the settings. A visit that already is, is skipped.

    Parameters
    ----------
    inputs
        FITS files, folders, globs, URLs or ``@list.txt``. With none, the store's own exposures are redone
        as far as the options change them, and the settings that the options leave alone are the store's.
    store
        A folder or an object-store URL: a store, or one that is empty or not there yet.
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
    colors, color_column
        A table of ra, dec and the stars' colours, for a PSF that depends on colour; and its column of colour.
    dashboard
        Serve Dask's dashboard on this port of loopback; True is port 8787.
    memory_limit
        For each local worker, as "4GB". By default they share the machine's memory.

    Returns
    -------
    Status
        The exposures of this run. One that fails raises nothing, and is listed in ``failed``.

    Examples
    --------
    >>> status = fpfpipe.run(["exposures/single.fits"], "new.fpf", method="fpf3")
    >>> status.failed
    []
    """
    paths = _paths(inputs)
    if until not in STAGES:
        raise UsageError(f"until cannot be {until!r}: {suggest(until, STAGES)}")
    compute = ComputeOptions(client, workers, _text(scheduler), _text(cluster), dashboard, memory_limit)
    compute.check()
    target = Store(store)
    stored = target.config()
    if not paths and stored is None:
        raise UsageError(f"{target}: no store is there to redo, and no inputs were given")

    sections = _sections(config)
    base = Config() if paths or stored is None else stored
    settings = base.with_sections(sections, "config")
    settings = settings.with_options(_text(catalog), method, _text(colors), color_column)
    if not paths and settings.visit != base.visit:
        raise UsageError("[visit] says how files are grouped, so it needs inputs: name the files too")
    reextract = bool(paths or catalog or sections.keys() & STAGES["stamps"])
    tables = _check_tables(settings, reextract, until)
    blocks = None
    if paths:
        stream = stream_exposures(paths, settings.input)
        blocks = itertools.chain([next(stream)], stream)  # wrong inputs stop the run before the store is made

    with contextlib.ExitStack() as stack:
        lease = None if dry_run else stack.enter_context(Lease(target.objects))
        if lease:
            target.write_config(settings)
        work = Work(target, settings, until, reextract, tables, lease.key if lease else None)
        ledger = stack.enter_context(contextlib.closing(Ledger(target)))
        progress = stack.enter_context(Progress(is_quiet=dry_run))
        pool = stack.enter_context(Pool(work, compute))
        return Conductor(work, lease, pool, ledger, progress).run(blocks)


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


def _check_tables(config: Config, reextract: bool, until: str) -> dict[str, str]:
    """The fingerprints of the user's tables. A wrong one stops the run now, and not each visit later."""
    if not (config.catalog.path or config.colors.path):
        return {}
    from fpfpipe.inputs.catalogs.catalog import open_catalog
    from fpfpipe.inputs.catalogs.colors import open_colors
    from fpfpipe.inputs.catalogs.dataset import version

    if config.catalog.path and reextract:
        open_catalog(config.catalog)
    if config.colors.path and until == "psf":
        open_colors(config.colors)
    paths = {"catalog": config.catalog.path, "colors": config.colors.path}
    return {name: version(path) for name, path in paths.items() if path}
