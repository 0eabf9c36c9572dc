"""Score tables as booktabs tables for LaTeX."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from raincast.reporting.tables import show_number

PAGE_CHARACTERS = 105  # in a line of 18 cm, at 10 points
SPECIAL = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
}


def escaped(text: object) -> str:
    """Return `text` so that LaTeX prints it as it is."""
    return "".join(SPECIAL.get(char, char) for char in re.sub(r"\s+", " ", str(text)))


def booktabs(
    table: pd.DataFrame,
    title: str,
    higher_is_better: Mapping[str, bool],
    remarks: Mapping[tuple[str, str], str] | None = None,
    names: Mapping[str, str] | None = None,
) -> str:
    r"""Return a `tabular` of models by scores, for `\input` in a document that uses booktabs.

    Columns that do not fit across a page go on in a further `tabular`.

    Args:
        table: The numbers, or text, with a row for each model.
        title: What it shows, which goes into a comment.
        higher_is_better: The direction of each column whose best value is to be bold.
        remarks: Text that follows some numbers, by their row and column.
        names: Other headings for some columns.
    """
    columns = [_cells(table[name], higher_is_better.get(name), remarks or {}) for name in table]
    header = map(escaped, table.rename(columns=dict(names or {})).columns)
    labels = list(map(escaped, [table.index.name or "", *table.index]))
    blocks = [[labels]]
    for column in ([name, *cells] for name, cells in zip(header, columns, strict=True)):
        if blocks[-1][1:] and sum(map(_width, [*blocks[-1], column])) > PAGE_CHARACTERS:
            blocks.append([labels])
        blocks[-1].append(column)
    return f"% {' '.join(title.split())}\n" + "\n\\medskip\n".join(map(_tabular, blocks))


def _width(column: list[str]) -> int:
    return 2 + max(len(re.sub(r"\\textbf|[\\{}$]", "", cell)) for cell in column)


def _tabular(columns: list[list[str]]) -> str:
    header, *rows = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    begin = rf"\begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _cells(
    values: pd.Series, higher_is_better: bool | None, remarks: Mapping[Any, str]
) -> list[str]:
    """Format a column. All values that print as the best one does are bold."""
    texts = [show_number(value, str(values.name)) for value in values]
    best = None
    if higher_is_better is not None and len(values) > 1 and values.notna().any():
        best = show_number(values.max() if higher_is_better else values.min(), str(values.name))
    cells = []
    for row, text in zip(values.index, texts, strict=True):
        number = rf"\textbf{{{escaped(text)}}}" if text == best else escaped(text)
        cell = number + escaped(remarks.get((row, values.name), ""))
        cells.append(re.sub(r"(?<!\w)-(?=\d)", "$-$", cell))
    return cells
