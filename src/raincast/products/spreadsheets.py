"""CSV files that come from a spreadsheet, or go into one."""

import codecs
from pathlib import Path

import pandas as pd

from raincast.files import write_atomically

FORMULA_STARTS = ("=", "+", "-", "@")
SEPARATORS = ",;\t|"
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(head: bytes) -> str:
    """From a file's first four bytes; UTF-8 unless they show otherwise."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.rename(columns=_as_text)
    for name in table.columns:
        if table[name].dtype.kind not in "fiubM":
            table[name] = table[name].map(_as_text)
    write_atomically(path, table.to_csv(index=False, float_format="%.10g", lineterminator="\n"))


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if risky else cell
