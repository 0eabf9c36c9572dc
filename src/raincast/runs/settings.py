"""Each command's settings, typed. conf/ explains them and holds their defaults.

Only keys that a saved config.yaml of an earlier release lacks have a default here.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from raincast.errors import ConfigError

Spec = dict[str, Any]
Count = Annotated[int, Field(ge=1)]
Whole = Annotated[int, Field(ge=0)]
Listed = BeforeValidator(lambda v: v if isinstance(v, list) else [v] if v else [])
Names = Annotated[list[str], Listed]
DEMANDS = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "string": "text",
    "list": "a list, as in [a,b]",
    "dict": "a group of settings",
    "model": "a group of settings",
}


class Settings(BaseModel):
    """Further keys are kept, since `+key=` may add them for a user's own classes."""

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
        try:
            return cls.model_validate(values.plain() if isinstance(values, Settings) else values)
        except ValidationError as error:
            raise ConfigError(_explained(error.errors()[0])) from None

    def plain(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, warnings=False)


def _explained(problem: Any) -> str:
    # The path also names the branches of a union, such as "list[int]".
    path = [str(part) for part in problem["loc"] if "[" not in str(part)]
    key, kind = (
        ".".join(part for part in path if part not in DEMANDS and part != "str"),
        problem["type"],
    )
    if kind == "missing":
        return f"The setting {key} is needed."
    demand = DEMANDS.get(kind.partition("_")[0]) or problem["msg"].removeprefix("Input should be ")
    if kind == "greater_than_equal":
        demand = f"at least {problem['ctx']['ge']:g}"
    if kind == "literal_error":
        return f"{key} cannot be {problem['input']!r}. Use {demand}."
    return f"{key} must be {demand}, not {problem['input']!r}."


class Read(Settings):
    unit: str | None = None
    step_min: float | None = None
    start: str | None = None
    times: list[str] | None = None
    row0: str | None = None
    cell_km: float | None = None
    variable: str | None = None
    zr: list[float] | None = None
    scale: list[float] | None = None
    nodata: float | None = None
    box: list[float] | None = None


class Selection(Settings):
    min_wet_fraction: float = 0
    wet_threshold: float = 0.125
    every_min: Whole | None = None
    heavy: bool = False
    validation: "Selection | None" = None
    test: "Selection | None" = None


class Split(Settings):
    months: list[int] | None = None
    day_first: bool | None = None
    encoding: str | None = None


class Weighting(Settings):
    power: float | None = 0
    floor: float = 0.1


class Augment(Settings):
    flip: bool = False
    rotate: bool = False
    zoom: list[float] | None = None
    intensity: list[float] | None = None
    drift: float = 0
    whole_cells: bool = False
    spoil: float = 0


class Data(Settings):
    """The arguments of the data module that `_target_` names, which checks the rest."""

    path: str | list[str] | None = None
    read: Read | None = None
    split: Split | None = None
    selection: Selection | None = None
    weighting: Weighting | None = None
    augment: Augment | None = None
    steps: Count = 12
    validation_steps: Count | None = None
    border: Whole = 0
    domain: Count | None = None
    clutter_dbz: float | None = None
    batch_size: Count = 2
    samples_per_epoch: Count | None = None
    workers: Annotated[Whole | None, BeforeValidator(lambda v: None if v == "auto" else v)] = 0
    start_method: Literal["fork", "spawn", "forkserver"] | None = None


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
    """Further keys go to wandb.init."""

    mode: Literal["auto", "online", "offline", "disabled"]
    timeout_s: float


class Logger(Settings):
    wandb: Wandb | None
    log_checkpoints: bool = False
    upload_timeout_s: float = 3600


class Monitor(Settings):
    name: str
    mode: Literal["min", "max"]


class Bootstrap(Settings):
    block_hours: float
    draws: Count


class Dwd(Settings):
    url: str
    timeout_s: float
    retries: Whole
    pause_s: float


class WithData(Settings):
    data: Data
    seed: Whole


class WithTrainer(Settings):
    trainer: Trainer


class WithModel(Settings):
    model: Spec
    model_name: str
    checkpoint: str | None
    trust: bool
    calibrated: bool = True
    layers: Spec = {}


class WithRun(Settings):
    command: str = ""
    run_dir: str
    logger: Logger
    sweep: str | None = None


class WithMonitor(Settings):
    run_dir: str
    monitor: Monitor


class TrainSettings(WithData, WithTrainer, WithRun, WithMonitor):
    model: Spec
    model_name: str
    name: str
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


class EvaluateSettings(WithData, WithTrainer, WithModel, WithRun, WithMonitor):
    name: str | None
    baselines: Names
    forecasts: dict[str, str | list[str]]
    metrics: dict[str, Spec | None]
    report: bool
    part: Literal["validation", "test"]
    bootstrap: Bootstrap
    members: Whole | None = None
    every: Count = 1


class PredictSettings(WithModel):
    source: str | list[str]
    read: Read
    output: str | None
    time: str | None
    steps: Count
    probabilities: bool
    animation: bool
    points: Any
    stale_min: float
    watch: bool
    poll_s: float | None
    stop_after: Count | None
    dwd: Dwd
    bridge: bool = False
    members: Annotated[Whole, BeforeValidator(lambda value: value or 0)] = 0
    seed: Whole = 0
    areas: str | None = None
    area_name: str | None = "auto"
    areas_crs: str | None = None
    areas_layer: str | None = None
    totals: Annotated[list[Annotated[float, Field(gt=0)]], Listed] = []
    quantiles: Annotated[list[Annotated[float, Field(ge=0, le=1)]], Listed] = [0.1, 0.5, 0.9]
    page: bool = False
    heavy_rate: Annotated[float, Field(gt=0)] = 10
    device: str = "auto"


class TracksSettings(WithData, WithRun):
    tracks: str | None
    part: Literal["all", "train", "validation", "test"]
    forecast_min: float
    lead_min: float
    corners: Spec
    extrapolators: dict[str, Spec]
    bootstrap: Bootstrap = Bootstrap(block_hours=3, draws=2000)


class IngestSettings(Settings):
    source: str | list[str]
    store: str
    read: Read
    workers: Whole | None
    strict: bool
    start: str | None = None
    end: str | None = None
    mirror: str | None = None


class DescribeSettings(WithData):
    history: Count
    train_steps: Count


class ExportSettings(WithModel):
    output: str
    steps: Count
    step_min: float | None = None
    cell_km: float | None = None


# What a function takes if programs of earlier releases call it with a plain dict.
Given = Settings | Mapping[str, Any]
