"""`fpfpipe report`: choose what the page shows, and write it."""

import base64
import hashlib
import importlib.util
import logging
import math
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from fpfpipe import __version__
from fpfpipe.errors import UsageError
from fpfpipe.export.files import local_path
from fpfpipe.store.objects import new_token
from fpfpipe.store.root import Store
from fpfpipe.terminal.printable import printable

log = logging.getLogger("fpfpipe")


def report(store: str, output: str) -> None:
    """Write the page of a store to the file `output`, whole or not at all."""
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError(
            "the report needs matplotlib: install fpfpipe's extra 'report', or pip install matplotlib"
        )
    from fpfpipe.report.contents import gather

    opened = Store.open(store)
    path = local_path(output, opened)
    if path.is_dir():
        raise UsageError(f"{output}: is a folder: name a file, such as {Path(output, 'report.html')}")
    draft = path.with_name(f".fpfpipe-{new_token()}.tmp")
    try:  # before the work, which may take minutes
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise UsageError(f"{output}: cannot be written: {error.strerror}") from None
    try:
        draft.write_text(_render(gather(opened)), encoding="utf-8")
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    log.info("Wrote %s (%.1f MB)", output, path.stat().st_size / 1e6)


def _render(contents: Any) -> str:
    template, style, script = (
        (files(__package__) / f"page.{suffix}").read_text(encoding="utf-8")
        for suffix in ("html", "css", "js")
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "text": _text}
    return environment.from_string(template).render(
        page=contents,
        version=__version__,
        style=style,
        script=script,
        # The page's policy lets this script run and no other, and lets nothing be fetched.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _number(value: float | None, form: str = ",") -> str:
    return "–" if value is None or not math.isfinite(value) else format(value, form).replace("-", "−")


def _text(text: str, limit: int = 400) -> str:
    """A user's text, with control characters spelled out, and short enough to bound the page."""
    return printable(text if len(text) <= limit else f"{text[: limit // 2]} … {text[-limit // 2 :]}")
