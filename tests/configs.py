"""Models as the train command builds them from conf/."""

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from raincast.config.building import build
from raincast.machine.files import CONF


def composed(*overrides, command="train"):
    with initialize_config_module("raincast.conf", version_base="1.3"):
        config = compose(command, [*overrides, "++model_name=model", "++run_dir=run"])
    return OmegaConf.to_container(config, resolve=True)


def untrained(*overrides, steps=3):
    settings = composed(f"data.steps={steps}", *overrides)
    loss = build(settings["loss"])
    model = build(settings["model"], thresholds=loss.thresholds, steps=steps, step_min=5, cell_km=1)
    model.prepare(loss, settings["optimizer"])
    return model


def needing_training():
    """The names of the model configs that have no weights."""
    paths = (CONF / "model").glob("*.yaml")
    return {x.stem for x in paths if "network" in composed(f"model={x.stem}")["model"]}
