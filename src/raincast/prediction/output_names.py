"""Where `predict` writes: names that hold the issue time, and never those of its inputs."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from raincast.archive.client import is_url
from raincast.config.settings import PredictSettings
from raincast.errors import ConfigError, RaincastError
from raincast.machine.files import is_store, protecting, require_unprotected
from raincast.prediction.nowcast_files import is_nowcast
from raincast.radar.containers import find_files, is_zarr

TIME_CODE = re.compile("%[a-zA-Z%]")


def dated(pattern: str, issued: np.datetime64) -> Path:
    """Fill the issue time into the codes of `pattern`, such as %H."""
    folder, rest = fixed_and_rest(pattern)
    moment = pd.Timestamp(issued, tz="UTC")
    return folder / TIME_CODE.sub(lambda code: moment.strftime(code[0]), rest)


def fixed_and_rest(pattern: str) -> tuple[Path, str]:
    """Split `pattern` behind its last folder that exists, in whose name a % is no code."""
    path = Path(pattern).expanduser()
    folder = next((parent for parent in path.parents if os.path.isdir(parent)), Path())
    return folder, str(path.relative_to(folder))


def undated(settings: PredictSettings) -> Path | None:
    """Return the fixed name of the latest output: latest/ in the output's folder, by default."""
    if settings.output is None:
        return None
    folder, rest = fixed_and_rest(settings.output)
    if not (code := TIME_CODE.search(rest)):
        if settings.latest or settings.keep_hours:
            raise ConfigError("latest and keep_hours need an output whose name holds the time.")
        return folder / rest
    suffix = Path(rest).suffix
    if settings.latest:
        if Path(settings.latest).suffix != suffix:
            raise ConfigError(f"latest is a copy of the output, so its name must end in {suffix}.")
        return Path(settings.latest).expanduser()
    name = TIME_CODE.sub("", Path(rest).stem).strip("-_.: TZ") or "nowcast"
    return (folder / f"{rest[: code.start()]}_").parent / "latest" / f"{name}{suffix}"


def require_free(path: Path, beside: Sequence[Path], settings: PredictSettings) -> None:
    """Refuse an output `path`, or one of those `beside` it, that the command reads."""
    sources = [settings.source] if isinstance(settings.source, str) else settings.source
    local = [Path(source).expanduser() for source in sources if not is_url(source)]
    read = [x for x in local if x.is_file() or is_store(x) or is_zarr(x)]
    # An earlier nowcast in a watched folder may be replaced.
    if path.exists() and not is_nowcast(path):
        for source in local:
            with suppress(RaincastError):
                read += find_files(source)
    with protecting(read):
        require_unprotected(path)
    for other in beside:
        require_unprotected(other)
    if path in beside:
        raise ConfigError(
            f"{path} is the name of the time series. Name an output that ends in .nc."
        )
