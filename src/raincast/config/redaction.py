"""Hide passwords, tokens and signed queries wherever settings are written."""

import logging
import os
from contextlib import suppress
from typing import Any

from raincast.errors import HIDDEN, without_credentials

SECRET_NAMES = ("api_key", "apikey", "token", "password", "secret")
_hidden_in: set[str] = set()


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


def hide_in_logs(*loggers: str) -> None:
    """Hide credentials in all that these `loggers`, and those below them, log from now on."""
    if not _hidden_in:
        make = logging.getLogRecordFactory()

        def record(*arguments: Any, **options: Any) -> logging.LogRecord:
            made = make(*arguments, **options)
            if (made.name or "").startswith(tuple(_hidden_in)):
                with suppress(TypeError, ValueError):  # logging reports a wrong format itself
                    if (text := without_credentials(made.getMessage())) != made.getMessage():
                        made.msg, made.args = text, ()
            return made

        logging.setLogRecordFactory(record)
    _hidden_in.update(loggers)
