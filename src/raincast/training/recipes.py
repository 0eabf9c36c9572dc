"""Let the checkpoint that a training starts or goes on from choose its model and its recipe."""

from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from raincast.checkpoints.files import read_checkpoint, require_trusted
from raincast.checkpoints.loading import checkpoint_path, is_keras
from raincast.checkpoints.saving import LAST
from raincast.config.composing import literal
from raincast.machine.files import CONF, model_names
from raincast.models.header import CHECKPOINT_KEY

DEFAULT_MODEL, BROUGHT = "rainnet_small", "checkpoint"
# The settings that a model's config holds besides the model.
RECIPE = (
    *("loss", "optimizer", "scheduler", "monitor.name", "calibrate"),
    *("data.batch_size", "data.samples_per_epoch", "data.weighting", "data.augment"),
    *("trainer.max_steps", "trainer.max_epochs", "trainer.gradient_clip_val"),
)
# The loss and the data decide these arguments of a model anew.
OF_THE_TRAINING = ("thresholds", "noise", "step_min", "cell_km", "inflow")


def with_model(arguments: list[str]) -> list[str]:
    """Add the `model=` that `resume` or `init_from` needs to `arguments` that choose none."""
    given = dict(argument.partition("=")[::2] for argument in arguments)
    if given.keys() & {"model", "experiment", "--config-name", "-cn"}:
        return arguments
    start, resumed = _value(given, "init_from"), _value(given, "resume")
    if resumed == "auto":
        last = Path(_value(given, "run_dir") or "").expanduser() / "checkpoints" / LAST
        resumed = str(last) if last.exists() else None
    if resumed:
        name = _register(checkpoint_path(resumed, LAST), given, resuming=True)
    elif start in model_names():
        name = OmegaConf.select(OmegaConf.load(CONF / "model" / f"{start}.yaml"), "architecture")
    elif start:
        path = checkpoint_path(start)
        name = "rainnet" if is_keras(path) else _register(path, given, resuming=False)
    else:
        name = None
    if name is None:
        return arguments
    if name == BROUGHT:  # which may hold the keys that the first command added
        arguments = [
            f"+{x}" if x[0] == "+" and x[1] != "+" and _is_nested(x) else x for x in arguments
        ]
    first = next(n for n, x in enumerate(arguments) if x.startswith(("init_from=", "resume=")))
    return [*arguments[:first], f"model={name}", *arguments[first:]]


def _is_nested(override: str) -> bool:
    return "." in override.partition("=")[0]


def _value(given: dict[str, str], key: str) -> str | None:
    """Return the one value that the overrides give `key`. A sweep over several gives None."""
    parsed = OverridesParser.create().parse_override(f"{key}={given.get(key, 'null')}")
    return None if parsed.is_sweep_override() or not parsed.value() else str(parsed.value())


def _register(path: Path, given: dict[str, str], *, resuming: bool) -> str | None:
    """Make a model config of the checkpoint at `path`, and return its name."""
    if not path.exists():  # the training will say so
        return None
    header = read_checkpoint(path)[CHECKPOINT_KEY]
    run = OmegaConf.create(literal(header["run"]))
    if resuming and run.get("model_name") == DEFAULT_MODEL:
        return None
    config: Any = OmegaConf.create({} if run else {"defaults": ["/parts/cpu_training"]})
    config.model = literal({k: v for k, v in header["model"].items() if k not in OF_THE_TRAINING})
    if not run and (thresholds := header["model"].get("thresholds")):
        config.loss = {"_target_": "raincast.losses.Threshold", "thresholds": thresholds}
    keys = (*RECIPE, "model", "model_name", "name") if resuming else RECIPE
    for key in keys:
        if (value := OmegaConf.select(run, key)) not in (None, {}):
            OmegaConf.update(config, key, value, merge=False)
    if "loss" in given:
        config.pop("loss", None)
    if OmegaConf.select(run, "scheduler.steps", default=0) == OmegaConf.select(
        run, "trainer.max_steps"
    ):
        config.scheduler.steps = "${trainer.max_steps}"
    if given.get("trust", "").lower() != "true":
        require_trusted(path, OmegaConf.to_container(config))
    ConfigStore.instance().store(BROUGHT, config, group="model", package="_global_")
    return BROUGHT
