"""The top-level settings of each command, with their types.

The files in `conf/` explain the settings and hold their defaults. A key has a default here only if
a config.yaml that an earlier release saved lacks it. A group of type `Spec` is declared by the
class that takes it, such as `RadarDataModule` for `data` and `ReadOptions` for `read`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from raincast.config.checking import Count, Whole, explained
from raincast.errors import ConfigError, require_within_limits

Spec = dict[str, Any]
Listed = BeforeValidator(lambda v: v if isinstance(v, list) else [v] if v else [])
Names = Annotated[list[str], Listed]


class Settings(BaseModel):
    """The base of each command's settings. Further keys are kept, for interpolation."""

    model_config = ConfigDict(
        extra="allow",
        frozen=True,
        coerce_numbers_to_str=True,
        protected_namespaces=(),
        defer_build=True,
    )

    @classmethod
    def of(cls, values: "Settings | Mapping[str, Any]") -> Self:
        """Check plain values, and refuse a wrong one by its name."""
        if isinstance(values, cls):
            return values
        values = values.plain() if isinstance(values, Settings) else values
        require_within_limits(values)
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise ConfigError(explained(error.errors()[0])) from None

    def plain(self) -> dict[str, Any]:
        """Return the settings that were given, as plain values."""
        return self.model_dump(exclude_unset=True, warnings=False)


class Trainer(Settings):
    """The arguments of lightning.Trainer."""

    accelerator: str
    devices: int | list[int] | str
    num_nodes: Count = 1
    precision: int | str = "32-true"
    max_epochs: int | None = None
    max_steps: int = -1
    gradient_clip_val: float | None = None
    accumulate_grad_batches: Count = 1
    log_every_n_steps: Whole = 50
    enable_progress_bar: bool


class Wandb(Settings):
    """The W&B logger's settings. Further keys go to `wandb.init`."""

    mode: Literal["auto", "online", "offline", "disabled"]
    timeout_s: float


class Logger(Settings):
    """The config group `logger`."""

    wandb: Wandb | None
    log_checkpoints: bool = False
    upload_timeout_s: float = 3600
    tensorboard: bool = False


class Monitor(Settings):
    """The score that chooses a checkpoint and ranks a sweep."""

    name: str
    mode: Literal["min", "max"]


class WithData(Settings):
    """The settings of a command that reads a data module."""

    data: Spec
    seed: Whole


class WithTrainer(Settings):
    """The settings of a command that runs a Trainer."""

    trainer: Trainer


class WithModel(Settings):
    """The settings of a command that loads a model."""

    model: Spec
    model_name: str
    checkpoint: str | None
    trust: bool
    calibrated: bool = True
    layers: Spec = {}


class WithPlaces(Settings):
    """The settings of a command that warns points and areas."""

    points: Any = None
    points_encoding: str | None = None
    areas: str | None = None
    area_name: str | None = "auto"
    areas_crs: str | None = None
    areas_layer: str | None = None
    rules: str | None = None
    rules_encoding: str | None = None


class WithRun(Settings):
    """The settings of a command that has a run folder."""

    command: str = ""
    run_dir: str
    logger: Logger
    sweep: str | None = None


class WithMonitor(Settings):
    """The settings of a command that can be swept."""

    run_dir: str
    monitor: Monitor


class TrainSettings(WithData, WithTrainer, WithRun, WithMonitor):
    """The settings of `raincast train`."""

    model: Spec
    model_name: str | None
    name: str | None
    loss: Spec
    optimizer: Spec
    scheduler: Spec | None
    callbacks: dict[str, Spec]
    resume: str | None
    init_from: str | None
    freeze_encoder: bool
    trust: bool
    compile: bool
    save_every_min: float
    layers: Spec = {}
    calibrate: bool = False
    calibration_cases: Count = 50
    ema_decay: Annotated[float, Field(gt=0, lt=1)] | None = None
    validation_metrics: dict[str, Spec] = {}
    validation_members: Count = 8


class EvaluateSettings(WithData, WithTrainer, WithModel, WithPlaces, WithRun, WithMonitor):
    """The settings of `raincast evaluate`."""

    name: str | None
    baselines: Names
    forecasts: dict[str, str | list[str] | Spec]
    metrics: dict[str, Spec | None]
    report: bool
    part: Literal["validation", "test"]
    bootstrap: Spec
    members: Whole | None = None
    every: Count = 1
    case_studies: Names = []
    crop: list[Whole] | None = None
    blend: Spec = {}
    gauges: str | None = None
    gauges_encoding: str | None = None


class ReportSettings(Settings):
    """The settings of `raincast report`."""

    run_dir: str
    names: dict[str, str]
    order: Names
    width_cm: Annotated[float, Field(ge=5, le=100)]
    crop: list[Whole] | None
    by: str | None
    events: str | None
    day_first: bool | None
    encoding: str | None


class PredictSettings(WithModel, WithPlaces):
    """The settings of `raincast predict`."""

    source: str | list[str]
    read: Spec
    output: str | None
    time: str | Annotated[list[str], Field(min_length=2, max_length=2)] | None
    steps: Count
    probabilities: bool
    animation: bool
    stale_min: float
    watch: bool
    poll_s: float | None
    stop_after: Count | None
    dwd: Spec
    bridge: bool = False
    thresholds: Annotated[list[Annotated[float, Field(gt=0)]], Listed] = []
    members: Annotated[Whole, BeforeValidator(lambda value: value or 0)] = 0
    seed: Whole = 0
    blend: Spec = {}
    member_series: bool = False
    latest: str | None = None
    keep_hours: Annotated[float, Field(gt=0)] | None = None
    totals: Annotated[list[Annotated[float, Field(gt=0)]], Listed] = []
    quantiles: Annotated[list[Annotated[float, Field(ge=0, le=1)]], Listed] = [0.1, 0.5, 0.9]
    page: bool = False
    heavy_rate: Annotated[float, Field(gt=0)] = 10
    device: str = "auto"


class TracksSettings(WithData, WithRun):
    """The settings of `raincast tracks`."""

    tracks: str | None
    part: Literal["all", "train", "validation", "test"]
    forecast_min: float
    lead_min: float
    corners: Spec
    extrapolators: dict[str, Spec]
    monitor: Monitor | None = None
    bootstrap: Spec = {}


class IngestSettings(Settings):
    """The settings of `raincast ingest`."""

    source: str | list[str]
    store: str
    read: Spec
    workers: Whole | None
    strict: bool
    start: str | None = None
    end: str | None = None
    mirror: str | None = None


class DescribeSettings(WithData):
    """The settings of `raincast describe`."""

    history: Count
    train_steps: Count


class ExportSettings(WithModel):
    """The settings of `raincast export`."""

    output: str
    steps: Count
    step_min: float | None = None
    cell_km: float | None = None


OF_COMMAND: dict[str, type[Settings]] = {
    "train": TrainSettings,
    "evaluate": EvaluateSettings,
    "report": ReportSettings,
    "predict": PredictSettings,
    "tracks": TracksSettings,
    "ingest": IngestSettings,
    "describe": DescribeSettings,
    "export": ExportSettings,
}
