"""Hide passwords, tokens and signed queries wherever settings are written."""

import os
import re
from typing import Any

HIDDEN = "(hidden)"
SECRET_NAMES = ("api_key", "apikey", "token", "password", "secret")


def redacted(value: Any, name: str = "") -> Any:
    """Return the setting `value`, whose key is `name`, with its secrets hidden at any depth."""
    if isinstance(value, dict):
        return {key: redacted(item, str(key).lower()) for key, item in value.items()}
    if isinstance(value, list):
        return [redacted(item, name) for item in value]
    if not isinstance(value, str):
        return value
    key = os.environ.get("WANDB_API_KEY")
    if name.endswith(SECRET_NAMES) or (key and key in value):
        return HIDDEN
    return without_credentials(value)


def without_credentials(text: str) -> str:
    """Hide the login and the query of every URL in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*@", f"{HIDDEN}@", text)
    return re.sub(r"(\w://[^\s?'\"]*\?)[^\s'\"]*", rf"\1{HIDDEN}", text)
