"""A progress bar, where there is a terminal to show it."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from typing import Any

log = logging.getLogger("fpfpipe")


@contextlib.contextmanager
def progress_bar(total: int, counted: str) -> Iterator[Any]:
    """tqdm's, with the log's lines above it; or None. `counted` words its fields `n` and `total`."""
    if not total or sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm
    from tqdm.contrib.logging import logging_redirect_tqdm

    form = "{percentage:3.0f}%|{bar}| " + counted + " [{elapsed}<{remaining}]"
    with (
        tqdm(total=total, bar_format=form, leave=False) as bar,
        logging_redirect_tqdm([log] if log.handlers else []),
    ):
        yield bar
