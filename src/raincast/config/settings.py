"""The top-level settings of each command, with their types.

The files in `conf/` explain the settings and hold their defaults. A default here is what runs did
before the setting existed. `About` says all else that must be known of a setting. A group of type
`Spec` is declared by the class that takes it, such as `RadarDataModule` for `data`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from raincast.config.about import About, Role
from raincast.config.checking import Count, Whole, explained
from raincast.config.overrides import with_plain_labels
from raincast.errors import ConfigError, require_within_limits

Spec = dict[str, Any]
Listed = BeforeValidator(lambda v: v if isinstance(v, list) else [v] if v else [])
Names = Annotated[list[str], Listed]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]

PLACE, INCIDENTAL, HARDWARE, LENGTH, ADJUSTABLE, _, SAVED = map(About, Role)
READ = About(keys="raincast.radar.options.ReadOptions")
MONITOR = About(keys="raincast.config.settings.Monitor")
BOOTSTRAP = About(Role.ADJUSTABLE, keys="raincast.config.settings.Blocks")
BLEND = About(keys="raincast.nowcasting.blending.Blend", parts={"read": READ})
DATA = {
    "read": READ,
    "split": About(keys="raincast.data.splits.Split"),
    "augment": About(keys="raincast.data.augmentation.Augmentation"),
    "augment.timing": About(keys="raincast.data.augmentation.Timing"),
    "weighting": About(keys="raincast.data.selection.intensity_weights"),
    "*workers": INCIDENTAL,
    "start_method": INCIDENTAL,
    "memory_gb": INCIDENTAL,
}
OF_AREAS, OF_WATCH = About(needs=("areas",)), About(needs=("watch",))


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

    accelerator: Annotated[str, HARDWARE]
    devices: Annotated[int | list[int] | str, HARDWARE]
    num_nodes: Annotated[Count, HARDWARE] = 1
    strategy: Annotated[Any, HARDWARE] = "auto"
    precision: int | str | None = "32-true"
    max_epochs: Annotated[int | None, LENGTH] = None
    max_steps: Annotated[int, LENGTH] = -1
    max_time: Annotated[Any, LENGTH] = None
    gradient_clip_val: float | None = None
    accumulate_grad_batches: Count = 1
    log_every_n_steps: Annotated[Whole, INCIDENTAL] = 50
    enable_progress_bar: Annotated[bool, INCIDENTAL]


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


class Blocks(Settings):
    """The config group `bootstrap`: the blocks of time that count as independent."""

    block_hours: Positive = 3


class WithData(Settings):
    """The settings of a command that reads a data module."""

    data: Annotated[Spec, About(parts=DATA)]
    read: Annotated[Spec, About(Role.PLACE, keys=READ.keys)] = {}  # `data.read` repeats it
    seed: Whole


class WithTrainer(Settings):
    """The settings of a command that runs a Trainer."""

    trainer: Annotated[Trainer, About(keys="lightning.Trainer")]


class WithModel(Settings):
    """The settings of a command that loads a model."""

    model: Spec
    model_name: str
    checkpoint: str | None
    trust: Annotated[bool, INCIDENTAL]
    calibrated: bool = True
    layers: Spec = {}


class WithPlaces(Settings):
    """The settings of a command that warns points and areas."""

    points: Any = None
    points_encoding: Annotated[str | None, About(needs=("points",))] = None
    areas: str | None = None
    area_name: Annotated[str | None, OF_AREAS] = "auto"
    areas_crs: Annotated[str | None, OF_AREAS] = None
    areas_layer: Annotated[str | None, OF_AREAS] = None
    rules: str | None = None
    rules_encoding: Annotated[str | None, About(needs=("rules",))] = None


class WithRun(Settings):
    """The settings of a command that has a run folder."""

    command: str = ""
    run_dir: Annotated[str, PLACE]
    logger: Annotated[Logger, About(Role.INCIDENTAL, keys="raincast.config.settings.Logger")]
    resume: Annotated[str | None, PLACE] = None
    # raincast sets the rest, when it runs a sweep or records a run.
    sweep: Annotated[str | None, PLACE] = None
    version: Annotated[str | None, PLACE] = None
    git_commit: Annotated[str | None, PLACE] = None
    format_version: Annotated[int | None, PLACE] = None
    unused: Annotated[list[str], PLACE] = []  # groups that the model has not used
    revised: Annotated[list[str], PLACE] = []  # settings whose defaults have changed since


class WithMonitor(Settings):
    """The settings of a command that can be swept."""

    run_dir: str
    monitor: Annotated[Monitor, MONITOR]


class TrainSettings(WithData, WithTrainer, WithRun, WithMonitor):
    """The settings of `raincast train`."""

    data: Annotated[Spec, About(parts=DATA | {"*path": ADJUSTABLE, "batch_size": ADJUSTABLE})]
    trainer: Annotated[Trainer, About(Role.ADJUSTABLE, keys="lightning.Trainer")]
    model: Annotated[Spec, About(Role.SAVED, parts={"step_min": PLACE, "cell_km": PLACE})]
    model_name: Annotated[str | None, ADJUSTABLE]
    name: Annotated[str | None, ADJUSTABLE]
    loss: Spec
    optimizer: Annotated[Spec, About(Role.SAVED, parts={"lr": ADJUSTABLE})]
    scheduler: Annotated[Spec | None, About(Role.SAVED, parts={"steps": LENGTH})]
    callbacks: Annotated[dict[str, Spec], ADJUSTABLE]
    init_from: Annotated[str | None, SAVED]
    allow_mismatch: Annotated[bool, About(Role.INCIDENTAL, ("init_from",))] = False
    freeze_encoder: Annotated[bool, SAVED]
    trust: Annotated[bool, INCIDENTAL]
    compile: Annotated[bool, HARDWARE]
    save_every_min: Annotated[float, INCIDENTAL]
    layers: Annotated[Spec, About(parts={"*.path": ADJUSTABLE})] = {}
    calibrate: Annotated[bool, ADJUSTABLE] = False
    calibration_cases: Annotated[Count, About(Role.ADJUSTABLE, ("calibrate", "init_from"))] = 50
    ema_decay: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, SAVED] = None
    validation_metrics: dict[str, Spec] = {}
    validation_members: Count = 8


class EvaluateSettings(WithData, WithTrainer, WithModel, WithPlaces, WithRun, WithMonitor):
    """The settings of `raincast evaluate`."""

    name: str | None
    baselines: Annotated[Names, ADJUSTABLE]
    forecasts: Annotated[dict[str, str | list[str] | Spec], ADJUSTABLE]
    metrics: dict[str, Spec | None]
    report: Annotated[bool, ADJUSTABLE]
    part: Literal["validation", "test"]
    bootstrap: Annotated[Blocks, BOOTSTRAP]
    members: Whole | None = None
    every: Count = 1
    score_seen_cases: bool = False
    reference: Annotated[str | None, ADJUSTABLE] = None
    case_studies: Annotated[Names, ADJUSTABLE] = []
    crop: Annotated[list[Whole] | None, ADJUSTABLE] = None
    save_every_min: Annotated[float, INCIDENTAL] = 10
    blend: Annotated[Spec, BLEND] = {}
    gauges: str | None = None
    gauges_encoding: Annotated[str | None, About(needs=("gauges",))] = None


class ReportSettings(Settings):
    """The settings of `raincast report`."""

    run_dir: str
    names: Annotated[dict[str, str], BeforeValidator(with_plain_labels)]
    order: Names
    models: Names
    reference: str | None
    scores: Names
    thresholds: Annotated[list[float], Listed]
    leads_min: Annotated[list[Positive], Listed]
    intervals: bool
    ranges: bool
    marks: bool
    width_cm: Annotated[float, Field(ge=5, le=100)]
    crop: list[Whole] | None
    by: str | None
    events: str | None
    day_first: bool | None
    encoding: str | None


class PredictSettings(WithModel, WithPlaces):
    """The settings of `raincast predict`."""

    source: str | list[str]
    read: Annotated[Spec, READ]
    output: str | None
    time: str | Annotated[list[str], Field(min_length=2, max_length=2)] | None
    steps: Count
    probabilities: bool
    animation: bool
    stale_min: float
    watch: bool
    poll_s: Annotated[float | None, OF_WATCH]
    stop_after: Annotated[Count | None, OF_WATCH]
    dwd: Annotated[Spec, About(keys="raincast.archive.dwd.DwdFeed")]
    hold_min: Annotated[float, Field(ge=0), About(needs=("rules",))] = 15
    bridge: bool = False
    thresholds: Annotated[list[Positive], Listed] = []
    members: Annotated[Whole, BeforeValidator(lambda value: value or 0)] = 0
    seed: Whole = 0
    blend: Annotated[Spec, BLEND] = {}
    member_series: bool = False
    latest: Annotated[str | None, OF_WATCH] = None
    keep_hours: Annotated[Positive | None, OF_WATCH] = None
    totals: Annotated[list[Positive], Listed] = []
    quantiles: Annotated[list[Fraction], Listed, About(needs=("members",))] = [0.1, 0.5, 0.9]
    page: bool = False
    heavy_rate: Annotated[Positive, About(needs=("page",))] = 10
    device: str = "auto"


class TracksSettings(WithData, WithRun):
    """The settings of `raincast tracks`."""

    tracks: str | None
    part: Literal["all", "train", "validation", "test"]
    forecast_min: float
    lead_min: float
    corners: Spec
    extrapolators: dict[str, Spec]
    monitor: Annotated[Monitor | None, MONITOR] = None
    bootstrap: Annotated[Blocks, BOOTSTRAP] = Blocks()


class IngestSettings(Settings):
    """The settings of `raincast ingest`."""

    source: str | list[str]
    store: str
    read: Annotated[Spec, READ]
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
