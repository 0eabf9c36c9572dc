"""CSV files that come from a spreadsheet, or go into one."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import chardet
import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.machine.files import atomic_path
from raincast.radar.containers import Blob, unpack

FORMULA_STARTS = ("=", "+", "-", "@")
SEPARATORS = ",;\t|"
IN_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([., '])\d{3}")
UNIT_IN_LABEL = r"[\s_(\[]+(utc|°|deg(rees)?)[)\]]?$|(?<=\w) *[(\[]mm[)\]]$"


def decoded(content: bytes, name: object, encoding: str | None = None) -> str:
    """Decode the text file `name` from its `encoding`, which by default is detected."""
    # Short tables with German or Spanish names would mostly pass for Big5.
    choice: Any = {"encoding_era": chardet.EncodingEra.MODERN_WEB, "exclude_encodings": ["big5"]}
    encoding = encoding or chardet.detect(content, max_bytes=len(content) + 1, **choice)["encoding"]
    try:
        return content.decode(encoding or "text")
    except (UnicodeDecodeError, LookupError) as error:
        raise DataError(f"{name} cannot be read as text: {error}.") from None


def only_blob(path: str | Path) -> Blob:
    """Open a user's file, which may be compressed."""
    for blob in unpack(Path(path).expanduser()):
        if not isinstance(blob, Blob):
            raise blob
        if blob.content:
            return blob
    raise DataError(f"{path} is empty.")


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """Read a user's table, which may be compressed, as `decoded` does."""
    return decoded(only_blob(path).content, path, encoding)


def table_rows(
    lines: Iterable[str],
    columns: Sequence[str],
    name: object,
    other_names: Mapping[str, str] | None = None,
    optional: Sequence[str] = (),
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the `columns` of each row below the line that names them.

    Those that are `optional` may be absent, and are then empty.
    """
    required = [column for column in columns if column not in optional]
    _, labels, rows = headed_rows(lines, required, name, other_names)
    for line, row in rows:
        yield line, [row[labels.index(column)] if column in labels else "" for column in columns]


def headed_rows(
    lines: Iterable[str],
    columns: Sequence[str],
    name: object,
    other_names: Mapping[str, str] | None = None,
) -> tuple[list[str], list[str], Iterator[tuple[int, list[str]]]]:
    """Find the line that names all `columns`.

    Returns:
        Its cells as they are written, the same as plain labels, and the numbered rows below.
    """
    lines = (line.replace("\0", "") for line in lines)
    for above, line in enumerate(lines, start=1):
        for separator in SEPARATORS:
            cells = next(
                csv.reader([line[:99_999]], delimiter=separator, skipinitialspace=True), []
            )
            header = cleaned(cells)
            labels = [re.sub(UNIT_IN_LABEL, "", cell.casefold()) for cell in header]
            for other, usual in (other_names or {}).items():
                if usual not in labels and other in labels:
                    labels[labels.index(other)] = usual
            if set(columns) <= set(labels) and len(labels) > 1:
                reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
                return header, labels, _rows(reader, header, name, above)
    wanted = " and ".join(filter(None, [", ".join(columns[:-1]), columns[-1]]))
    raise DataError(f"{name} has no header with the columns {wanted}. Save it as CSV.")


def _rows(
    reader: Any, header: list[str], name: object, above: int
) -> Iterator[tuple[int, list[str]]]:
    try:
        for row in map(cleaned, reader):
            is_comment = row and row[0][:1] == "#" and not any(row[1:])
            if any(row[len(header) :]):
                raise csv.Error("it has more cells than the header. Quote them")
            if any(row) and row != header and not is_comment:
                yield above + reader.line_num, (row + [""] * len(header))[: len(header)]
    except csv.Error as error:
        raise DataError(f"{name}, line {above + reader.line_num}: {error}.") from None


def cleaned(row: list[str]) -> list[str]:
    """Take the invisible characters and the surplus spaces out of each cell."""
    return [
        " ".join(unicodedata.normalize("NFC", c).strip("\ufeff\u200b\x1a").split()) for c in row
    ]


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the "." or "," that a table's `cells` show to be its decimal mark, if any."""
    numbers = (cell for cell in cells if not IN_THOUSANDS.fullmatch(cell))
    marks = {found[1] for cell in numbers if (found := re.fullmatch(r"-?\d*([.,])\d+%?", cell))}
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, mark: str | None = ".") -> float:
    """Parse a number with a decimal point or comma. Anything else is NaN.

    One such as 1,000 is read by the table's decimal `mark`, and is NaN if that is None.
    """
    text = unicodedata.normalize("NFKC", cell).strip("' ").replace("\u2212", "-")
    if (found := IN_THOUSANDS.fullmatch(text)) and found[1] != mark:
        return float(text.replace(found[1], "")) if mark or found[1] in " '" else math.nan
    is_number = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?", text)
    return float(text.replace(",", ".")) if is_number else math.nan


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Write a `table`, or its pieces in turn, atomically.

    Text that a spreadsheet would run as a formula gets an apostrophe.
    """
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        for number, piece in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            style: Any = {"index": False, "lineterminator": "\n", "float_format": "%.10g"}
            _for_spreadsheets(piece).to_csv(file, header=not number, **style)


def _for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=_as_text)
    for name in table.columns:
        if table[name].dtype.kind == "b":
            table[name] = table[name].map({True: "true", False: "false"})
        elif table[name].dtype.kind == "M":  # all times are UTC
            times = table[name].values
            table[name] = np.where(np.isnat(times), "", np.datetime_as_string(times, "s", "UTC"))
        elif table[name].dtype.kind not in "fiu":
            table[name] = table[name].map(_as_text)
    return table


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if risky else cell
