import random

from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs import delimited

CELLS = ["1.5", "-2", "007"] * 20 + [
    "",
    " a ",
    '"b"',
    ' "c"',
    '"d,e"',
    '3" f',
    '"g""h"',
    "#4",
    "-",
    "ra",
    "Total",
    '"',
    "é",
]


def parsed(text):
    try:
        table = delimited.parse_table(text, "a", lambda names: names[:1] == ["ra"])
    except UsageError as error:
        return None, str(error)
    return type(table), (list(table.lines), [[cell.strip() for cell in table.column(k)] for k in range(3)])


def test_arrow_reads_a_table_only_where_it_gives_what_the_line_reader_does(monkeypatch):
    rng, texts = random.Random(0), []
    for _ in range(500):
        rows = [rng.choices(CELLS, k=rng.choice([3] * 20 + [0, 1, 2, 4])) for _ in range(4)]
        texts.append(
            "\n".join(map(rng.choice(",;\t|").join, [["ra", "dec", "id"], *rows])) + rng.choice(["", "\n"])
        )
    kinds, tables = zip(*map(parsed, texts), strict=True)
    assert 100 < kinds.count(delimited.RegularTable) < 400
    monkeypatch.setattr(delimited, "_parse_regular", lambda *_: None)
    for text, table in zip(texts, tables, strict=True):
        assert parsed(text)[1] == table, text
