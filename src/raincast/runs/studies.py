"""Let a stored Optuna study go on where the same command left it."""

import hashlib
import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from raincast.errors import ConfigError
from raincast.machine.files import cache_folder
from raincast.runs.key import run_key

log = logging.getLogger(__name__)


def carry_on(config: Any, held: ExitStack) -> None:
    """Change the settings of Hydra's Optuna sweeper in `config`, so that it repeats no trial.

    A study with no name is named after its settings, and `n_trials` is then its size in all. A
    study that the user has named gets `n_trials` more, as in Optuna. Only that kind can be
    shared. The lock on any other goes into `held`.
    """
    import optuna

    sweeper = config.hydra.sweeper
    is_named = sweeper.study_name is not None
    if not is_named:
        sweeper.study_name = _name(config)
        held.enter_context(_lock(sweeper.study_name, sweeper.storage))
    try:
        study = optuna.load_study(study_name=sweeper.study_name, storage=sweeper.storage)
    except KeyError:
        return
    states = optuna.trial.TrialState
    trials = study.trials
    ended = sum(trial.state.is_finished() and "killed" not in trial.user_attrs for trial in trials)
    log.info("The study %s goes on after %d trials.", sweeper.study_name, ended)
    if sweeper.sampler.get("seed") is not None:  # or it would draw the same settings again
        sweeper.sampler.seed += len(trials)
    if is_named:  # other processes may be working on it
        return
    sweeper.n_trials = max(sweeper.n_trials - ended, 0)
    for trial in trials:
        if trial.state == states.RUNNING:
            optuna.Trial(study, trial._trial_id).set_user_attr("killed", True)
            study.tell(trial.number, state=states.FAIL)
            study.enqueue_trial(trial.params)


def _lock(name: str, storage: str) -> Any:
    """Lock a study, whose running trials would pass for killed ones, beside any file of it."""
    is_file = storage.startswith("sqlite:///")
    folder = Path(storage.removeprefix("sqlite:///")).parent if is_file else cache_folder()
    try:
        return FileLock(folder / f".{name}.lock").acquire(timeout=0)
    except Timeout:
        raise ConfigError(
            "This search is running already. To add workers to it, give them all the same "
            "hydra.sweeper.study_name."
        ) from None


def _name(config: Any) -> str:
    values: Any = OmegaConf.to_container(config)
    hydra = values.pop("hydra")
    swept = [x for x in hydra["overrides"]["task"] if "," in x or "(" in x]
    settings = run_key(values)
    text = json.dumps([settings, hydra["sweeper"]["params"], swept], sort_keys=True, default=str)
    return f"raincast-{hashlib.sha256(text.encode()).hexdigest()[:12]}"
