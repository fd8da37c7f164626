"""Catalogues and configs as people save them: which does a library read right, and which does fpfpipe?

Each library guesses the separator, and is told nothing else, since a user tells fpfpipe nothing else.
"""

import io
import tempfile
import time
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from astropy.io import ascii

from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from fpfpipe.inputs.catalogs.catalog import Catalog, open_catalog
from fpfpipe.inputs.catalogs.settings import CatalogSettings
from fpfpipe.inputs.files.text import read_toml

CONFIG = '[extract]\nreserve = 0.25\n[input]\nplanes = true\nmask_tag = "_m"\n'
CONFIGS = {
    "plain": CONFIG,
    "Notepad's byte-order mark": "\ufeff" + CONFIG,
    "a title": "Settings for W3\n" + CONFIG,
    "a decimal comma": CONFIG.replace("0.25", "0,25"),
    "Python's True": CONFIG.replace("true", "True"),
    "curly quotes": CONFIG.replace('"_m"', "“_m”"),
}

Stars = tuple[list[str], Any]  # the ids, and (n, 2) ra and dec


def stars(n: int) -> tuple[str, Stars]:
    radec = np.random.default_rng(0).uniform((150, -1), (151, 0), (n, 2)).round(7)
    ids = [str(4295806720123456789 + row) for row in range(n)]
    rows = (f"{name},{ra:.7f},{dec:.7f},17.5\n" for name, (ra, dec) in zip(ids, radec, strict=True))
    return "source_id,ra,dec,mag\n" + "".join(rows), (ids, radec)


def forms(csv: str) -> dict[str, str]:
    header, _, rows = csv.partition("\n")
    return {
        "plain CSV": csv,
        "tabs": csv.replace(",", "\t"),
        "aligned by spaces": csv.replace(",", "   "),
        "a commented header": "# " + csv.replace(",", " "),
        "semicolons and decimal commas": csv.replace(",", ";").replace(".", ","),
        "Excel's sep=;": "sep=;\n" + csv.replace(",", ";"),
        "a title": "Gaia stars of field 3\n\n" + csv,
        "an empty row of commas": csv + ",,,\n",
        "a row of totals": csv + "Total,1961.2,-8.1,228\n",
        "VizieR's rows of units and dashes": f"#VizieR\n{header}\n,deg,deg,mag\n---,---,---,---\n{rows}",
        "psql's count of rows": csv.replace(",", "|") + "(12 rows)\n",
        "two files joined": csv.replace("17.5\n", f"17.5\n{header}\n", 1),
        "a typographic minus": csv.replace("-", "−"),
    }


def with_fpfpipe(path: Path) -> Stars:
    catalog = open_catalog(CatalogSettings(str(path)))
    if not (isinstance(catalog, Catalog) and catalog.sky and catalog.ids):
        raise ValueError("no ids, or no positions")
    return catalog.ids, catalog.sky.radec


def _columns(table: pd.DataFrame) -> Stars:
    table = table.dropna(how="all")
    return [str(name) for name in table["source_id"]], table[["ra", "dec"]].to_numpy(float)


def with_pandas(path: Path) -> Stars:
    options = {"engine": "python", "comment": "#", "skipinitialspace": True, "dtype": {"source_id": str}}
    return _columns(pd.read_csv(path, sep=None, **options))


def with_astropy(path: Path) -> Stars:
    return _columns(ascii.read(path).to_pandas())


READERS = {"fpfpipe": with_fpfpipe, "pandas": with_pandas, "astropy": with_astropy}


def outcome(read: Callable[[Path], Stars], path: Path, truth: Stars) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            ids, radec = read(path)
    except Exception:  # of any library's kind
        return "fails"
    return "right" if ids == truth[0] and np.allclose(radec, truth[1], 0, 1e-9) else "wrong rows"


def toml_outcome(read: Callable[[], Any]) -> str:
    try:
        return "right" if read() == tomllib.loads(CONFIG) else "wrong"
    except ValueError:
        return "fails"


def seconds(read: Callable[[Path], Any], path: Path) -> float:
    start = time.process_time()
    read(path)
    return time.process_time() - start


def main() -> None:
    print(describe_hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as scratch:
        path, (csv, truth), rows = Path(scratch) / "stars.txt", stars(12), []
        for name, text in forms(csv).items():
            path.write_text(text, "utf-8")
            rows.append([name, *(outcome(read, path, truth) for read in READERS.values())])
        path.write_text(stars(300_000)[0])
        rows.append(["CPU s, 300,000 rows", *(f"{seconds(read, path):.2f}" for read in READERS.values())])
        print_table(["catalogue", *READERS], rows)
        rows = []
        for name, text in CONFIGS.items():
            path.write_text(text, "utf-8")
            readers = (lambda: read_toml(str(path)), lambda: tomllib.load(io.BytesIO(path.read_bytes())))
            rows.append([name, *map(toml_outcome, readers)])
        print_table(["config", "fpfpipe", "tomllib"], rows)


if __name__ == "__main__":
    main()
