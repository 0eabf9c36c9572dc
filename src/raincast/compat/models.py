"""The methods and attributes that models had in earlier releases, as forwards to today's."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from types import ModuleType
from typing import Any


class Former:
    """An attribute or method of an earlier release, which gives way to a model's own of that name.

    Args:
        read: Gives the value for a model. On the class, the attribute is this function.
        write: Stores a value where it is kept today.
        kind: Only values of this type are stored there. Any other is the model's own.
    """

    def __init__(
        self, read: Callable[..., Any], write: Callable[..., None] | None = None, kind: Any = ()
    ) -> None:
        self.read, self.write, self.kind = read, write, kind

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self.read
        stores = [vars(model).get(key, {}) for key in ("_modules", "_parameters", "_buffers")]
        for store in (vars(model), *stores):
            if self.name in store:
                return store[self.name]
        return self.value(model)

    def __set__(self, model: Any, value: Any) -> None:
        if self.write and isinstance(value, self.kind):
            self.write(model, value)
        else:
            vars(model)[self.name] = value

    def value(self, model: Any) -> Any:
        """Return what the attribute was for `model`."""
        return self.read(model)


class FormerMethod(Former):
    """A `Former` whose `read` is a method."""

    def value(self, model: Any) -> Any:
        return self.read.__get__(model)


def moved(path: str, kind: Any = object) -> Former:
    """Return an attribute that is now found at the dotted `path` of a model."""
    part, _, name = path.rpartition(".")

    def write(model: Any, value: Any) -> None:
        setattr(attrgetter(part)(model) if part else model, name, value)

    return Former(attrgetter(path), write, kind)


def attach(cls: type, *methods: Callable[..., Any], **attributes: Former) -> None:
    """Give `cls` the `methods` and `attributes`."""
    attributes |= {method.__name__: FormerMethod(method) for method in methods}
    for name, attribute in attributes.items():
        attribute.__set_name__(cls, name)
        setattr(cls, name, attribute)


def restore_info(module: ModuleType) -> None:
    """Let `ModelInfo` take a `resolution_check`, which replaces its own."""

    @dataclass(frozen=True, kw_only=True)
    class CheckedInfo(module.ModelInfo):  # type: ignore[name-defined]
        resolution_check: Callable[..., None] | None = field(default=None, compare=False)

        def require_resolution(self, step_min: float | None, cell_km: float | None) -> None:
            (self.resolution_check or super().require_resolution)(step_min, cell_km)

    usual = module.ModelInfo.__init__

    def init(self: Any, *, resolution_check: Any = None, **values: Any) -> None:
        usual(self, **values)
        if resolution_check:
            object.__setattr__(self, "__class__", CheckedInfo)
            object.__setattr__(self, "resolution_check", resolution_check)

    init.__signature__ = inspect.signature(CheckedInfo.__init__)  # type: ignore[attr-defined]
    module.ModelInfo.__init__ = init
    module.ModelInfo.resolution_check = None


def restore_forecaster(module: ModuleType) -> None:
    """Give every model `layers`, and the methods that the pipeline has replaced."""
    from raincast.nowcasting.info import ModelInfo
    from raincast.nowcasting.layers import Layers
    from raincast.nowcasting.pipeline import prepare, run

    def inputs(self: Any, frames: Any, *, step_min: Any = None, bridge: bool = False) -> Any:
        self.use_layers({})
        return prepare(frames, self.info, step_min=step_min, bridge=bridge)

    def issue(self: Any, inputs: Any, steps: int, *, probabilities: bool = False) -> Any:
        return run(self, inputs, steps, probabilities=probabilities)

    def issue_members(
        self: Any, inputs: Any, steps: int, members: int, seed: int, *, kept: bool = False
    ) -> Iterator[Any]:
        nowcast = run(self, inputs, steps, members=members, seed=seed, deterministic=False)
        return iter(nowcast.members or ())

    def require_fit(self: Any, step_min: float | None, cell_km: float | None) -> None:
        ModelInfo.require_resolution(self.info, step_min, cell_km)

    def compute(self: Any, past: Any, steps: int, probabilities: bool, scale: Any) -> Any:
        raise NotImplementedError

    def draw(self: Any, past: Any, steps: int, members: int, seed: int, scale: Any) -> Any:
        raise NotImplementedError

    module.Forecaster.compute = compute
    module.Forecaster.draw = draw
    layers = moved("auxiliary_predictors", Layers)
    attach(module.Forecaster, inputs, issue, issue_members, require_fit, layers=layers)


def restore_nowcaster(module: ModuleType) -> None:
    """Give `Nowcaster` its former methods, and keep calling a subclass's overrides of them."""
    import torch

    from raincast.models.calling import call_method
    from raincast.nowcasting.pipeline import run

    def predict(self: Any, frames: Any, steps: int, *, probabilities: bool = False) -> Any:
        nowcast = run(self, self._prepare(frames, steps, False), steps, probabilities=probabilities)
        parts = (nowcast.rate, nowcast.probability)
        return module.Forecast(*(torch.from_numpy(x)[None] for x in parts if x is not None))

    def members_by_lead(
        self: Any, past: Any, steps: int, members: int, seed: int, scale: Any
    ) -> Iterator[Any]:
        return self._draw_batch(past, steps, members, seed, scale)

    def forecast_at(self: Any, past: Any, steps: int, probabilities: bool, scale: Any) -> Any:
        return call_method(self.forecast, (past, steps, probabilities), scale)

    attach(module.Nowcaster, predict, members_by_lead, forecast_at)
    usual = vars(module.Nowcaster)["__init_subclass__"].__func__

    def init_subclass(cls: Any, **options: Any) -> None:
        usual(cls, **options)
        _follow_overrides(cls)

    module.Nowcaster.__init_subclass__ = classmethod(init_subclass)


def _follow_overrides(cls: Any) -> None:
    def overrides(name: str) -> bool:
        owner = next(base for base in cls.__mro__ if name in vars(base))
        return not isinstance(vars(owner)[name], Former)

    if overrides("forecast_at"):
        cls._forecast_method = lambda self: self.forecast_at
    if overrides("require_fit"):
        info = cls.info.fget
        cls.info = property(lambda self: replace(info(self), resolution_check=self.require_fit))
    if overrides("layers") and type(cls.layers).__name__ == "Layers":
        cls.auxiliary_predictors = cls.layers


def _former_parts() -> dict[str, Former]:
    return {
        "settings": moved("checkpoint_header.arguments", dict),
        "run_settings": moved("checkpoint_header.run", dict),
        "optimizer_spec": moved("training_setup.optimizer"),
        "scheduler_spec": moved("training_setup.scheduler"),
        "divergence": Former(attrgetter("training_setup.divergence")),
    }


def restore_trainable(module: ModuleType) -> None:
    """Give `Trainable` the attributes that its parts hold today."""
    attach(
        module.Trainable,
        **_former_parts(),
        validation=Former(attrgetter("validation_scores.sources")),
        validation_steps=moved("validation_scores.steps", int),
        source_names=Former(attrgetter("validation_scores.source_names")),
        csi=Former(lambda model: model.validation_scores.sources[0].csi),
        mae=Former(lambda model: model.validation_scores.sources[0].mae),
    )


def restore_learned(module: ModuleType) -> None:
    """Give `Learned` the attribute that its strategy has replaced."""
    attach(module.Learned, direct=Former(lambda model: isinstance(model.strategy, module.Direct)))


def restore_learned_track(module: ModuleType) -> None:
    """Give `LearnedTrack` what it once inherited."""

    def weights_digest(self: Any) -> str:
        return self.checkpoint_header.digest(self.state_dict())

    def calibrate(self: Any, sources: Any) -> dict[str, Any]:
        return {}

    calibration = moved("checkpoint_header.calibration")
    attach(
        module.LearnedTrack, weights_digest, calibrate, **_former_parts(), calibration=calibration
    )


def restore_evolving(module: ModuleType) -> None:
    """Give `pretrained` the `objective` that its `batch_loss` has replaced."""
    import torch

    def objective(self: Any, past: Any, future: Any) -> Any:
        ones = torch.ones_like(past[:, 0, :1, 0])
        steps = torch.arange(future.shape[1]).to(past) + 1
        resolution = {"step_min": 5 * ones[:, 0], "lead_min": 5 * ones * steps, "cell_km": ones}
        return self.batch_loss({"past": past, "future": future, **resolution})

    module.Evolving.objective = objective


def restore_evolving_network(module: ModuleType) -> None:
    """Give the network of `pretrained` its former names."""

    def outlook(self: Any, scene: Any, lead_min: Any) -> Any:
        return self.predict_lead(scene, lead_min)

    attach(module.EvolvingNet, outlook)
    module.EncodedState.standing = property(attrgetter("static"))


def restore_outputs(module: ModuleType) -> None:
    """Give `Outputs` its former property."""
    module.Outputs.needs_probabilities = property(lambda self: bool(self.thresholds()))


def restore_findings(module: ModuleType) -> None:
    """Give `Findings` its former method."""

    def publish(self: Any, settings: Any, run: Any, events: Any, notes: Any) -> Any:
        from raincast.workflows import publishing

        return publishing.publish(replace(self, events=events, notes=notes), settings, run)

    module.Findings.publish = publish
