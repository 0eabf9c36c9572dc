"""Start and end a W&B run without ever prompting or depending on the network."""

import logging
import netrc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from raincast.runs.settings import Given, WithRun

log = logging.getLogger(__name__)


def is_logged_in(base_url: str) -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    path = os.environ.get("NETRC") or Path.home() / ("_netrc" if os.name == "nt" else ".netrc")
    try:
        return urlsplit(base_url).netloc in netrc.netrc(os.path.expanduser(path)).hosts
    except (OSError, netrc.NetrcParseError):
        return False


@contextmanager
def wandb_run(settings: Given, folder: Path, resumed_id: str | None) -> Iterator[Any]:
    """The run ends as failed if the block raises."""
    # Read when the client starts; otherwise it reports to W&B even from an offline run.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    settings = WithRun.of(settings)
    assert settings.logger.wandb is not None
    options = settings.logger.wandb.plain()
    mode, timeout_s = options.pop("mode"), options.pop("timeout_s")
    if mode == "auto":
        client = wandb.setup().settings
        mode = (
            client.mode if client.mode != "online" or is_logged_in(client.base_url) else "offline"
        )
    sweep = settings.sweep
    options = {
        "name": f"{sweep}/{folder.name}" if sweep else folder.name,
        "group": sweep,
        "job_type": settings.command,
        "dir": folder.absolute(),
        "config": settings.plain(),
        "id": resumed_id,
        "settings": {"quiet": True, "init_timeout": timeout_s, "finish_timeout": timeout_s},
        **{key: value for key, value in options.items() if value is not None},
    }
    try:
        run = wandb.init(
            mode=mode, resume="allow" if resumed_id and mode == "online" else None, **options
        )
    except wandb.Error as error:
        log.warning(
            "W&B is out of reach (%s), so this run is recorded offline.", str(error).strip()
        )
        wandb.teardown()
        run = wandb.init(mode="offline", **options)
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)
