"""The command `fpfpipe draw`."""

import argparse
import time
from typing import Any


def add_draw_options(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
    command.add_argument("store", metavar="STORE")
    table = "a table of ra and dec, and optionally an id and the colour; or a Parquet data set"
    command.add_argument("--at", metavar="FILE", required=True, help=table)
    command.add_argument("-o", "--output", metavar="FOLDER", required=True, help="a folder or a URL")
    command.add_argument("--stamps", action="store_true", help="add each row's image, as FOLDER/stamps.zarr")
    command.add_argument(
        "--size", metavar="N", type=int, default=32, help="of a stamp, in pixels (default: 32)"
    )
    columns = {
        "ra": "ICRS right ascension (default: found by its name)",
        "dec": "ICRS declination (default: found by its name)",
        "id": 'the id, or "" for the row\'s number (default: found by its name)',
        "color": 'a colour, two magnitudes as "g - i", or "" for none (default: as the stars\', or color)',
    }
    for name, text in columns.items():
        command.add_argument(f"--{name}-column", metavar="NAME", help=text)
    command.add_argument("--encoding", metavar="NAME", help="of a text table that is not Unicode, as cp1252")
    command.add_argument("-v", "--verbose", action="store_true", help="name every visit that is left out")
    return command


def draw(
    store: str, at: str, output: str, stamps: bool, size: int, encoding: str | None, **options: Any
) -> int:
    """Write the PSF's size and shape at each object of a table, in every visit that saw it."""
    from fpfpipe.draw import job
    from fpfpipe.draw.table import TableOptions
    from fpfpipe.graph.pool import ComputeOptions
    from fpfpipe.terminal.printable import printable

    start = time.monotonic()
    ra, dec, id, color = (options.pop(f"{name}_column") for name in ("ra", "dec", "id", "color"))
    table = TableOptions(at, ra, dec, id, color, encoding)
    summary = job.draw(store, table, output, ComputeOptions(**options), stamps, size)
    for line in str(summary).split("\n"):
        print(printable(line))
    print(f"Finished in {time.monotonic() - start:.1f} s")
    return int(bool(summary.failed))
