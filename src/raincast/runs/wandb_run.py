"""Start and end a W&B run without ever prompting or depending on the network."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from raincast.runs.settings import WithRun
from raincast.settings.redaction import redacted

log = logging.getLogger(__name__)


def is_logged_in(base_url: str) -> bool:
    """Say whether W&B has a login, without the prompt and the server's check of `wandb.login`."""
    import wandb
    from wandb.sdk.lib import wbauth

    client = wandb.setup().settings
    if client.api_key or client.identity_token_file or os.environ.get("WANDB_API_KEY"):
        return True
    try:
        return bool(
            wbauth.session_credentials(host=base_url) or wbauth.read_netrc_auth(host=base_url)
        )
    except wandb.Error as error:
        log.warning("W&B cannot use the login in your .netrc: %s", error)
        return False


@contextmanager
def wandb_run(settings: WithRun, folder: Path, resumed_id: str | None) -> Iterator[Any]:
    """Start a W&B run, which ends as failed if the block raises."""
    # Read when the client starts; otherwise it reports to W&B even from an offline run.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    assert settings.logger.wandb is not None
    options = settings.logger.wandb.plain()
    mode, timeout_s = options.pop("mode"), options.pop("timeout_s")
    client, asked = wandb.setup().settings, mode == "online"
    mode = client.mode if mode == "auto" else mode
    if mode == "online" and not is_logged_in(client.base_url):
        mode = "offline"
        if asked or os.environ.get("WANDB_MODE") == "online":
            log.warning("Not logged in to W&B, so this run is recorded offline. Run `wandb login`.")
    finish_s = timeout_s + settings.logger.upload_timeout_s * settings.logger.log_checkpoints
    sweep = settings.sweep
    options = {
        "name": f"{sweep}/{folder.name}" if sweep else folder.name,
        "group": sweep,
        "job_type": settings.command,
        "dir": folder.absolute(),
        "config": settings.plain(),
        "id": resumed_id,
        # Offline too, or syncing a requeued job would replace the curves before it.
        "resume": "allow" if resumed_id else None,
        "settings": {"quiet": True, "init_timeout": timeout_s, "finish_timeout": finish_s},
        **{key: value for key, value in options.items() if value is not None},
    }
    arguments, sys.argv = sys.argv, redacted(sys.argv)  # W&B records the command line
    try:
        run = wandb.init(mode=mode, **options)
    except wandb.Error as error:
        log.warning(
            "W&B is out of reach (%s), so this run is recorded offline.", str(error).strip()
        )
        wandb.teardown()
        run = wandb.init(mode="offline", **options)
    finally:
        sys.argv = arguments
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)
