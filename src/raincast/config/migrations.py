"""Bring the settings that a run has recorded to today's format, in one step for each format.

| format | is that of |
| --- | --- |
| 1 | release 0.1.0 and the first commits of 0.2.0 |
| 2 | the last commit of 0.2.0, whose validation has a stride of its own |
| 3 | release 0.3.0, which states the format |

A step lists under `revised` the settings whose defaults have changed. A run that goes on takes
their new values, where it would otherwise be refused as another run. If the step also gives the
new default, as KEY=VALUE, a finished run still counts as finished.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

Record = dict[str, Any]
JOB_NAME = "job.json"


def recorded_settings(folder: Path) -> Record | None:
    """Return the settings of the run in `folder`, or None if it has no readable config.yaml."""
    try:
        settings: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"), resolve=True)
    except (OSError, ValueError, YAMLError, OmegaConfBaseException):
        return None
    return migrated(settings) if isinstance(settings, dict) else None


def recorded_job(folder: Path) -> tuple[list[str], Record | None]:
    """Return the overrides and the settings of the sweep's job in `folder`, as far as known."""
    with suppress(FileNotFoundError):
        job = json.loads((folder / JOB_NAME).read_bytes())
        return job["overrides"], migrated(job["settings"])
    overrides = []
    with suppress(OSError, ValueError, KeyError):  # format 1 kept them with the result
        overrides = json.loads((folder / "result.json").read_bytes())["overrides"]
    return overrides, recorded_settings(folder)


def migrated(record: Record) -> Record:
    """Return the `record` of a run's settings in today's format."""
    selection = (record.get("data") or {}).get("selection") or {}
    version = record.get("format_version") or 1 + ("stride" in selection.get("validation", {}))
    for step in STEPS[version - 1 :]:
        record = step(record)
    return record | {"format_version": FORMAT_VERSION}


def _from_1(record: Record) -> Record:
    if record.get("model", {}).get("_target_") == "raincast.models.loading.pretrained":
        shipped = {"_target_": "raincast.checkpoints.loading.pretrained", "weights": "pretrained_1"}
        record = record | {"model": shipped}
    # Whole recipes changed in those commits. The checkpoint itself still pins the model.
    training = ["model", "data", "loss", "seed", "monitor", "calibrat*", "validation_members"]
    evaluation = ["data.coarsen", "data.thin", "data.selection.*.stride", "calibrated", "every"]
    evaluation += ["area_name", "blend", "bootstrap"]
    return _revised(record, *(training if "optimizer" in record else evaluation))


def _from_2(record: Record) -> Record:
    if "bootstrap" in record:  # which no longer draws
        record = record | {"bootstrap": {"block_hours": record["bootstrap"]["block_hours"]}}
    return _revised(record, "data.validation_cases=300", "trainer.precision=None")


def _revised(record: Record, *keys: str) -> Record:
    return record | {"revised": [*record.get("revised", ()), *keys]}


STEPS = (_from_1, _from_2)
FORMAT_VERSION = len(STEPS) + 1
