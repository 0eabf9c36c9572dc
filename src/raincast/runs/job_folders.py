"""Give each job of a sweep its folder by its settings, wherever it stands in the sweep's list."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock

from raincast.config.about import Role, among, role_of
from raincast.config.migrations import FORMAT_VERSION, JOB_NAME, recorded_job
from raincast.config.redaction import redacted
from raincast.config.settings import OF_COMMAND
from raincast.machine.files import write_atomically
from raincast.runs.key import changes

# While a sweep runs: the keys that it varies, and the folder that each of its jobs has taken.
CLAIMS, CLAIMS_LOCK = ".claims.json", ".claims.lock"


def begin_claims(sweep: Path, swept: Iterable[str]) -> None:
    """Note the keys that a sweep varies, before its first job starts."""
    write_atomically(sweep / CLAIMS, json.dumps({"swept": sorted(swept), "jobs": {}}))


def end_claims(sweep: Path) -> list[str]:
    """Return the names of the folders that the sweep's jobs took, and forget the claims."""
    names = list(_claims(sweep)["jobs"].values())
    for name in (CLAIMS, CLAIMS_LOCK):
        (sweep / name).unlink(missing_ok=True)
    return names


def job_folder(
    sweep: Path, offered: Path, number: int, settings: Mapping[str, Any], overrides: Sequence[str]
) -> Path:
    """Return the folder that holds a job's earlier work, or else a free one.

    Args:
        sweep: The sweep's folder.
        offered: The folder that Hydra has made for the job's number.
        number: That number.
        settings: The job's settings.
        overrides: The overrides that gave them.
    """
    overrides = redacted(list(overrides))
    job = f"{number} {' '.join(overrides)}"
    with FileLock(sweep / CLAIMS_LOCK):
        claims = _claims(sweep)
        if job not in claims["jobs"]:  # as it is for a further rank, or after a requeue
            taken = {sweep / name for name in claims["jobs"].values()}
            others = sorted(set(filter(Path.is_dir, offered.parent.iterdir())) - taken)
            varied = [x for x in overrides if key_of(x) in claims["swept"]]
            folder = _earlier(others, settings, overrides, varied) or _free(offered)
            record = redacted({**settings, "format_version": FORMAT_VERSION})
            text = json.dumps({"overrides": overrides, "settings": record})
            write_atomically(folder / JOB_NAME, text)
            claims["jobs"][job] = str(folder.relative_to(sweep))
            write_atomically(sweep / CLAIMS, json.dumps(claims))
        with suppress(OSError):
            offered.rmdir()  # if it has stayed empty
        return sweep / claims["jobs"][job]


def key_of(override: str) -> str:
    """Return the key that an `override` sets."""
    return override.lstrip("+~").partition("=")[0]


def _claims(sweep: Path) -> dict[str, Any]:
    try:
        return json.loads((sweep / CLAIMS).read_bytes())
    except FileNotFoundError:
        return {"swept": [], "jobs": {}}


def _earlier(
    folders: list[Path], settings: Mapping[str, Any], overrides: list[str], varied: list[str]
) -> Path | None:
    """Find the job with the same settings, or else one that differs only in what may change."""
    declared = OF_COMMAND[settings["command"]]

    def lasting(overrides: Iterable[str]) -> set[str]:
        return {x for x in overrides if role_of(key_of(x), declared) > Role.LENGTH}

    near = []
    for folder in folders:
        given, then = recorded_job(folder)
        if then is None:
            continue
        found = changes(then, settings)
        if given and lasting(given) == lasting(overrides):
            # It had the same command, so these differences are those of the defaults.
            revised = [x for x in found if among(x.key, *then.get("revised", ()))]
            found = [x for x in found if x not in revised or among(x.key, *map(key_of, varied))]
        if not found:
            return folder
        may_change = all(x.role <= Role.LENGTH and not x.shortens for x in found)
        # Otherwise it is a neighbour's, in a sweep over the length or the devices.
        if may_change and set(varied) <= set(given or varied):
            near.append(folder)
    return near[0] if near else None


def _free(offered: Path) -> Path:
    candidates = (offered.with_name(str(number)) for number in count())
    while offered.exists() and any(offered.iterdir()):
        offered = next(candidates)
    return offered
