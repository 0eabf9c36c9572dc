"""Load and fine-tune the checkpoints of earlier releases as those releases did."""

from functools import wraps
from pathlib import Path
from types import ModuleType
from typing import Any

from omegaconf import OmegaConf

PRETRAINED = Path(__file__).parents[1] / "checkpoints" / "weights" / "pretrained_1.ckpt"


def restore_files(module: ModuleType) -> None:
    """Take a run's settings from its config.yaml, if its checkpoint does not hold them yet."""
    usual = module.load_checkpoint

    @wraps(usual)
    def load_checkpoint(path: str | Path, *, trust: bool = False) -> Any:
        model = usual(path, trust=trust)
        folder = Path(path).absolute().parent
        config = folder.with_name("config.yaml")
        is_in_run = folder.name == "checkpoints" and config.exists()
        if is_in_run and not model.checkpoint_header.run:
            model.checkpoint_header.run = OmegaConf.to_container(OmegaConf.load(config))
        return model

    vars(module)["load_checkpoint"] = load_checkpoint


def restore_assembling(module: ModuleType) -> None:
    """Let `init_from=pretrained` mean the last weights that had an earlier architecture."""
    usual = module.starting_weights

    @wraps(usual)
    def starting_weights(settings: Any) -> Any:
        target = settings.model["_target_"]
        network = settings.model.get("network") or {}
        earlier = None
        if target == "raincast.models.advected.Advected":
            earlier = "pretrained_1"
        elif target == "raincast.models.evolving.Evolving" and not network.get("smooth_inflow"):
            earlier = "pretrained_3"
        if settings.init_from == "pretrained" and earlier:
            settings = settings.model_copy(update={"init_from": earlier})
        return usual(settings)

    vars(module)["starting_weights"] = starting_weights


def restore_saving(module: ModuleType) -> None:
    """Keep the signature of the hook in which `Saving` used to save."""

    def on_train_batch_end(self: Any, trainer: Any, *_: Any) -> None:
        """Do nothing. The checkpoint is saved before the next batch, when the step is complete."""

    module.Saving.on_train_batch_end = on_train_batch_end
