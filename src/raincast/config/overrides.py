"""Overrides as people type them, made into what Hydra's grammar needs."""

import glob
import os
import re
from collections.abc import Iterable
from functools import cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# The keys whose value is a name, or a list or a sweep of names.
NAMES = re.compile(
    r"source|store|output|checkpoint|run_dir|resume|init_from|tracks|baselines|name|events|order|models|reference|names\.[^.]*|case_studies|forecasts\.[^.]*(\.path)?"
    r"|data\.(sources\.\d+\.)?path"
)
# An interpolation, or a character that the user has escaped. Other backslashes are Windows'.
ESCAPED = r"\$\{|\\[ ,:=()\[\]{}\t]|[^,\[]\\\\"
# The keys whose value may be the name of a table.
TABLES = re.compile(r"data\.(sources\.\d+\.)?split\.(train|validation|test)|points")

# A model's label may hold anything, and Hydra's keys may not. Such a label travels in hexadecimal.
LABELLED = re.compile(r"""(\+*names\.)(.*?)=("[^"]*"|'[^']*'|[^=]*)""")
HEX = "hex__"


def with_plain_labels(names: dict[str, Any]) -> dict[str, Any]:
    """Give the keys of the setting `names` back the spelling that they were typed in."""
    return {
        bytes.fromhex(key.removeprefix(HEX)).decode() if str(key).startswith(HEX) else key: name
        for key, name in names.items()
    }


def understood(arguments: Iterable[str], *, sweeping: bool = False) -> list[str]:
    """Quote the names of files and folders. What the user has quoted or escaped stays as it is."""
    return [_quoted_override(argument, sweeping) for argument in arguments]


def _quoted_override(argument: str, sweeping: bool) -> str:
    if (named := LABELLED.fullmatch(argument)) and not named[2].isidentifier():
        label = named[2].strip("'\"")
        argument = f"{named[1]}{HEX}{label.encode().hex()}={named[3]}"
    key, _, text = argument.partition("=")
    if not text or key.startswith(("-", "~")):
        return argument
    parsed, name = _parsed(text), key.lstrip("+")
    if not NAMES.fullmatch(name):
        is_file = TABLES.fullmatch(name) and os.path.isfile(text) and text not in ("all", "null")
        unparsed = parsed is None and text[0] not in "[{'\"" and "${" not in text
        if not (is_file or unparsed):
            return argument
    elif text == "null" or (name.startswith("forecasts.") and text[0] == "{"):
        return argument
    is_network_path = re.match(r"\\\\[^\\]", text) and not (sweeping and "," in text)
    if _exists(text) or is_network_path:
        return f"{key}={quoted(text)}"
    if parsed is not None and (
        text[0] in "'\"" or re.search(ESCAPED, text) or (sweeping and _is_call(parsed))
    ):
        return argument
    if text[0] == "[" and text[-1] == "]" and name not in ("store", "output", "run_dir", "name"):
        return f"{key}=[{','.join(map(_item, _items(text[1:-1])))}]"
    # A config may turn sweeping on as well.
    if (sweeping or all(map(_exists, _items(text)))) and name != "run_dir":
        if parsed is not None and text[0] == "[":  # a sweep over lists
            return argument
        return f"{key}={','.join(map(_item, _items(text)))}"
    return f"{key}={quoted(text)}"


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


def _parsed(text: str) -> Any:
    try:
        return _parser().parse_override(f"key={text}")
    except HydraException:
        return None


def _is_call(parsed: Any) -> bool:
    return parsed.is_sweep_override() and re.match(r"key=\w+\(", parsed.input_line) is not None


def _exists(text: str) -> bool:
    path = os.path.expanduser(text)
    return os.path.lexists(path) or ("*" in path and any(glob.iglob(path)))


def _items(text: str) -> list[str]:
    """Split at commas, but for those inside quotes or inside the name of something that exists."""
    pieces, items = text.split(",") if text.strip() else [], []
    while pieces:
        joined = (",".join(pieces[:count]).strip() for count in range(1, len(pieces) + 1))
        whole = (n for n, item in enumerate(joined, 1) if _exists(item) or _is_quoted(item))
        count = next(whole, 1)
        items.append(",".join(pieces[:count]).strip())
        del pieces[:count]
    return items


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] and text[0] in "'\""


def _item(text: str) -> str:
    return text if text == "null" or (_is_quoted(text) and not _exists(text)) else quoted(text)


def quoted(text: str) -> str:
    """Quote `text` only if it must be, so that a sweep's table shows what was typed."""
    if (
        re.fullmatch(r"[\w/.-]+", text, re.ASCII)
        and (plain := _parsed(text))
        and plain.value() == text
    ):
        return text
    escaped = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return QuotedString(escaped, Quote.single).with_quotes()
