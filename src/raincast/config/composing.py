"""From Hydra's overrides to plain values, for the command line and for Python alike."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from raincast.config.migrations import migrated
from raincast.config.overrides import understood
from raincast.config.unread import advice_on_override, dotted_keys, refuse_unread
from raincast.errors import ConfigError
from raincast.machine.files import CONF, model_names


def resolved(command: str, config: DictConfig, hydra: Any = None) -> dict[str, Any]:
    """Resolve a `config` to plain values, given the node `hydra` that it was composed with.

    Raises:
        ConfigError: A setting is missing, or nothing reads one.
    """
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise ConfigError(f"raincast {command} needs {error.full_key}=...") from None
    if "git_commit" in values:  # a run's own config.yaml
        values = migrated(values)
    unresolved: Any = OmegaConf.to_container(config)
    hydra = OmegaConf.to_container(hydra) if hydra else {"overrides": {"task": []}}
    refuse_unread(command, values, {**unresolved, "hydra": hydra}, hydra["overrides"]["task"])
    return cast(dict[str, Any], values)


def with_advice(error: Exception, command: str, overrides: Iterable[str]) -> Exception:
    """Replace Hydra's advice to add an unknown key with +, which would only have it refused."""
    found = re.match(r"Could not override '(.*?)'\.\s+To append to your config", str(error))
    if not found:
        return error
    choices = [o for o in overrides if re.fullmatch(r"\w+=[\w/]+", o) and _is_option(o)]
    with _own_hydra():
        known = dotted_keys(cast(Any, OmegaConf.to_container(compose(command, choices))))
    return ConfigError(f"Could not override '{found[1]}'. {advice_on_override(found[1], known)}")


def _is_option(override: str) -> bool:
    return (CONF / f"{override.replace('=', '/')}.yaml").exists()


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Compose from raincast's configs. The caller may be a Hydra application itself."""
    callers = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module("raincast.conf", version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra, HydraConfig.instance().cfg = callers


def explained(error: Exception) -> str:
    """Return the message of a Hydra error, without the list of search paths that it appends."""
    message, cause = str(error).partition("Config search path:")[0].strip(), error.__cause__
    if ours := re.search(r"ConfigError raised while resolving interpolation: (.*)", message):
        return ours[1]
    if isinstance(error, HydraException) and isinstance(cause, OmegaConfBaseException):
        message += f"\n{str(cause).splitlines()[0]}"
    return message


def composed(
    command: str, groups: Mapping[str, Any], overrides: Iterable[str], values: Mapping[str, Any]
) -> dict[str, Any]:
    """Compose the settings that `raincast COMMAND` would be given.

    Args:
        command: The command's name.
        groups: Options of config groups, by name. A `data` that names no config is a path.
        overrides: As on the command line.
        values: Settings that are taken as they are, without parsing. None is left out.
    """
    groups, values = dict(groups), dict(values)
    if (data := groups.get("data")) and data not in [p.stem for p in CONF.glob("data/*.yaml")]:
        groups["data"], values["data.path"] = "radar", data
    choices = [f"{group}={name}" for group, name in groups.items() if name is not None]
    overrides = [overrides] if isinstance(overrides, str) else overrides
    arguments = understood([*choices, *overrides])
    try:
        with _own_hydra():
            config = compose(command, arguments, return_hydra_config=True)
            HydraConfig.instance().set_config(config)  # for ${hydra:...}
            with open_dict(config):
                hydra = config.pop("hydra")
                for key, value in values.items():
                    if value is not None:
                        OmegaConf.update(config, key, literal(value), merge=False)
            return resolved(command, config, hydra)
    except (HydraException, OmegaConfBaseException) as error:
        raise ConfigError(explained(with_advice(error, command, arguments))) from None


def literal(value: Any) -> Any:
    """Escape `value` so that OmegaConf resolves nothing inside it."""
    if isinstance(value, Mapping):
        return {key: literal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(literal, value))
    return os.fspath(value).replace("${", r"\${") if isinstance(value, str | os.PathLike) else value


def model_choice(model: object) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the groups and values that choose a model by its name or path; none for an object."""
    if not isinstance(model, str | os.PathLike):
        return {}, {}
    if model in model_names():
        return {"model": model}, {}
    return {}, {"checkpoint": model}
