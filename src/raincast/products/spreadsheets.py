"""CSV files that come from a spreadsheet, or go into one."""

import codecs
import csv
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from raincast.errors import DataError
from raincast.machine.files import write_atomically

log = logging.getLogger(__name__)

FORMULA_STARTS = ("=", "+", "-", "@")
# Of scripts whose words are all outside ASCII, the most used first.
CODE_PAGES = ("cp1251", "cp932", "cp949", "gb18030", "cp950", "koi8_r", "cp1253", "euc_jp")
SEPARATORS = ",;\t|"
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


def table_rows(
    lines: Iterable[str],
    columns: Sequence[str],
    name: object,
    other_names: Mapping[str, str] | None = None,
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the `columns` of each row below the line that names them all."""
    lines = (line.replace("\0", "") for line in lines)
    for above, line in enumerate(lines, start=1):
        for separator in SEPARATORS:
            header = _cleaned(
                next(csv.reader([line[:9999]], delimiter=separator, skipinitialspace=True), [])
            )
            labels = [
                re.sub(r"[\s_(\[]+(utc|°|deg(rees)?)[)\]]?$", "", cell.casefold())
                for cell in header
            ]
            for other, usual in (other_names or {}).items():
                if usual not in labels and other in labels:
                    labels[labels.index(other)] = usual
            if set(columns) <= set(labels):
                places = [labels.index(column) for column in columns]
                reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
                try:
                    for row in map(_cleaned, reader):
                        if (
                            any(row)
                            and row != header
                            and not (row[0][:1] == "#" and not any(row[1:]))
                        ):
                            if any(row[len(labels) :]):
                                raise csv.Error("it has more cells than the header. Quote them")
                            row += [""] * len(labels)
                            yield above + reader.line_num, [row[place] for place in places]
                except csv.Error as error:
                    raise DataError(f"{name}, line {above + reader.line_num}: {error}.") from None
                return
    wanted = f"{', '.join(columns[:-1])} and {columns[-1]}"
    raise DataError(f"{name} has no header with the columns {wanted}. Save it as CSV.")


def _cleaned(row: list[str]) -> list[str]:
    return [
        " ".join(unicodedata.normalize("NFC", c).strip("\ufeff\u200b\x1a").split()) for c in row
    ]


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write `table` atomically.

    Text that a spreadsheet would run as a formula gets an apostrophe.
    """
    table = table.rename(columns=_as_text)
    for name in table.columns:
        if table[name].dtype.kind not in "fiubM":
            table[name] = table[name].map(_as_text)
    formats = {"float_format": "%.10g", "date_format": "%Y-%m-%dT%H:%M:%SZ"}  # all times are UTC
    write_atomically(path, table.to_csv(index=False, lineterminator="\n", **formats))


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if risky else cell
