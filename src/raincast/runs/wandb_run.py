"""Start and end a W&B run without ever prompting or depending on the network."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from raincast.config.redaction import redacted
from raincast.config.settings import WithRun
from raincast.errors import ConfigError
from raincast.machine.files import writing

log = logging.getLogger(__name__)

# The arguments of `wandb.init` that are text, and what W&B's client calls each.
NAMES = {"project": "project", "entity": "entity", "id": "run_id", "name": "run_name"}
NAMES |= {"group": "run_group", "job_type": "run_job_type", "tags": "run_tags"}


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

    if wandb.run is not None:  # the caller's, as under wandb.agent, who is also to finish it
        yield wandb.run
        return
    assert settings.logger.wandb is not None
    options = _checked_names(settings.logger.wandb.plain())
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
    with writing(folder / "wandb"):
        run = _started(mode, options)
    try:
        yield run
    except BaseException:
        with suppress(Exception):  # on a full disk, say, it would hide the cause
            run.finish(exit_code=1)
        raise
    with writing(folder / "wandb"):
        run.finish(exit_code=0)


def _checked_names(options: dict[str, Any]) -> dict[str, Any]:
    """Turn names that Hydra has read as numbers into text, and refuse those that W&B would."""
    import wandb

    options = dict(options)
    for key, in_client in NAMES.items():
        if (value := options.get(key)) is None:
            continue
        if key == "tags":
            options[key] = [str(tag) for tag in (value if isinstance(value, list) else [value])]
        else:
            options[key] = str(value)
        try:
            wandb.Settings(**{in_client: options[key]})
        except (wandb.Error, ValueError) as error:
            reason = error.errors()[0]["msg"] if hasattr(error, "errors") else error
            raise ConfigError(f"W&B does not take logger.wandb.{key}={value}: {reason}") from None
    return options


def _started(mode: Any, options: dict[str, Any]) -> Any:
    import wandb

    arguments, sys.argv = sys.argv, redacted(sys.argv)  # W&B records the command line
    try:
        return wandb.init(mode=mode, **options)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"W&B cannot use the settings of logger.wandb: {error}") from None
    except wandb.Error as error:
        reason = str(error).strip()
        if mode == "offline":
            raise ConfigError(f"W&B cannot start ({reason}). Set logger=csv.") from None
        log.warning("W&B is out of reach (%s), so this run is recorded offline.", reason)
        wandb.teardown()
        return _started("offline", options)
    finally:
        sys.argv = arguments
