"""Print results as Markdown, ready for the docs."""

from collections.abc import Iterable, Sequence

from fpfpipe.terminal.markdown import markdown_table


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(markdown_table(header, rows), end="\n\n", flush=True)
