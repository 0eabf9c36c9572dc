"""CSV files that come from a spreadsheet, or go into one."""

import codecs
import csv
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from raincast.errors import DataError
from raincast.machine.files import write_atomically
from raincast.radar.containers import Blob, unpack

log = logging.getLogger(__name__)

FORMULA_STARTS = ("=", "+", "-", "@")
# Of scripts whose words are all outside ASCII, the most used first.
CODE_PAGES = ("cp1251", "cp932", "cp949", "gb18030", "cp950", "koi8_r", "cp1253", "euc_jp")
SEPARATORS = ",;\t|"
UNIT_IN_LABEL = r"[\s_(\[]+(utc|°|deg(rees)?)[)\]]?$|(?<=\w) *[(\[]mm[)\]]$"
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(head: bytes) -> str:
    """Return the encoding that a file's first four bytes show, or else UTF-8."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(
    path: str | Path, encoding: str | None = None, key: str = "data.split.encoding"
) -> str:
    """Read a user's table, in the `encoding` that the setting `key` gives or else in any."""
    try:
        return decoded(Path(path).expanduser().read_bytes(), path, encoding, key)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error


def decoded(
    content: bytes, name: object, encoding: str | None = None, key: str = "data.split.encoding"
) -> str:
    """Decode a text file. A code page leaves no mark, so guessing one comes with a warning."""
    marked = content.startswith((*BYTE_ORDER_MARKS, codecs.BOM_UTF8))
    try:
        return content.decode(encoding if encoding and not marked else encoding_of(content))
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise DataError(f"{name} cannot be read as {encoding}: {error}.") from None
    guess = _code_page(content)
    log.warning(
        "%s is not UTF-8; read as %s. If names look wrong, set %s.",
        *(name, guess or "Windows-1252", key),
    )
    if guess:
        return content.decode(guess)
    # Byte by byte, so that one pasted character does not garble the rest of a UTF-8 file.
    text = content.decode("utf-8-sig", "surrogateescape")
    stray = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(stray)


def _code_page(content: bytes) -> str | None:
    """Guess a non-Western code page. In Western text, other letters stand alone among ASCII."""
    from charset_normalizer import from_bytes

    text = content.decode("utf-8", "surrogateescape")
    foreign, broken = (len(re.findall(f"[{span}]", text)) for span in ("^\0-\x7f", "\udc80-\udcff"))
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][@-~\x80-\xff]*", content)
    letters = b"".join(words)
    if 2 * broken < foreign or len(re.findall(rb"[\x80-\xff]", letters)) < max(len(letters) / 2, 3):
        return None
    # The dates would drown the few names, and the library needs some length to judge by.
    sample = b" ".join(words * -(-200 // len(letters)))
    fitting = [page for page in CODE_PAGES if "\ufffd" not in content.decode(page, "replace")]
    usual = [page for page in fitting if _everyday(sample.decode(page, "replace"), page)]
    best = from_bytes(sample, cp_isolation=fitting).best() if fitting and not usual else None
    return usual[0] if usual else best.encoding if best else None


def _everyday(text: str, page: str) -> bool:
    """Say whether `text` keeps to the everyday letters of the code page's language."""
    letters = re.sub(r"[\0-\x7f]", "", text)
    if page == "cp1251":
        cased = all(word[1:].islower() or word.isupper() or len(word) == 1 for word in text.split())
        return (
            cased
            and re.fullmatch("[\u0401\u0404-\u0407\u0410-\u0457\u2116«»]+", letters) is not None
        )
    if page == "cp949":
        return re.fullmatch("[\uac00-\ud7a3]+", letters) is not None and len(
            letters.encode("euc_kr")
        ) == 2 * len(letters)
    last = {"cp932": 0x98, "gb18030": 0xD7, "cp950": 0xC6}.get(page, 0)
    pairs = [letter.encode(page, "replace") for letter in letters]
    return all(len(p) == 2 and p[0] <= last and (page != "gb18030" or p[1] > 0xA0) for p in pairs)


def only_blob(path: str | Path) -> Blob:
    """Open a user's file, which may be compressed."""
    for blob in unpack(Path(path).expanduser()):
        if not isinstance(blob, Blob):
            raise blob
        if blob.content:
            return blob
    raise DataError(f"{path} is empty.")


def unpacked_text(path: str | Path, encoding: str | None, key: str) -> str:
    """Read a table that may be compressed, in the `encoding` that the setting `key` gives."""
    return decoded(only_blob(path).content, path, encoding, key)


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


def parse_number(cell: str) -> float:
    """Parse a number with a decimal point or comma. Anything else is NaN."""
    text = unicodedata.normalize("NFKC", cell).strip("' ").replace("\u2212", "-").replace(",", ".")
    return (
        float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", text) else math.nan
    )


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write `table` atomically.

    Text that a spreadsheet would run as a formula gets an apostrophe.
    """
    table = table.rename(columns=_as_text)
    for name in table.columns:
        if table[name].dtype.kind == "b":
            table[name] = table[name].map({True: "true", False: "false"})
        elif table[name].dtype.kind == "M":  # all times are UTC
            times = table[name].values
            table[name] = np.where(np.isnat(times), "", np.datetime_as_string(times, "s", "UTC"))
        elif table[name].dtype.kind not in "fiu":
            table[name] = table[name].map(_as_text)
    write_atomically(path, table.to_csv(index=False, lineterminator="\n", float_format="%.10g"))


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if risky else cell
