"""A scheduler that somebody else started, named by its address or by its scheduler file."""

import json
import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.config
from dask.utils import parse_timedelta
from distributed import Client

from fpfpipe.clusters.versions import check_scheduler
from fpfpipe.clusters.watch import Watch, open_client
from fpfpipe.errors import UsageError

log = logging.getLogger("fpfpipe")

ADDRESS = re.compile(r"\w+://.+|[^/]+:\d+")


@contextmanager
def existing_cluster(scheduler: str) -> Iterator[Client]:
    """Connect to a running scheduler, and leave it running."""
    address = scheduler if ADDRESS.fullmatch(scheduler) else _address_in(Path(scheduler).expanduser())
    log.info("connecting to the scheduler at %s", address)
    with open_client(address) as client:
        check_scheduler(client)
        Watch(client).threads()
        yield client


def _address_in(file: Path) -> str:
    # A job script starts the scheduler and the run together, so the file may be absent or half written.
    limit = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + limit
    if not _is_written(file):
        log.info("waiting at most %g s for the scheduler file %s", limit, file)
    while not _is_written(file):
        if time.monotonic() >= deadline:
            raise UsageError(f"{file}: no scheduler has written this file, and it is not HOST:PORT")
        time.sleep(0.1)
    try:
        return str(json.loads(file.read_bytes())["address"])
    except OSError as error:
        raise UsageError(f"{file}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError):
        raise UsageError(f'{file}: not a scheduler file, which is JSON with an "address"') from None


def _is_written(file: Path) -> bool:
    try:
        content = file.read_bytes()
    except OSError as error:
        return not isinstance(error, FileNotFoundError | NotADirectoryError)  # which will be reported
    try:
        json.loads(content)
    except ValueError:
        return bool(content) and not content.startswith(b"{")
    return True
