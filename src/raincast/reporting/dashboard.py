"""What a W&B run shows beyond the logged numbers."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import wandb
from lightning import Callback, LightningModule, Trainer
from matplotlib.figure import Figure
from PIL import Image

from raincast.machine.files import write_atomically
from raincast.models.divergence import steps_done
from raincast.nowcasting.inputs import Inputs
from raincast.nowcasting.pipeline import prepare
from raincast.nowcasting.pipeline import run as run_model
from raincast.radar.score_units import UNITS
from raincast.radar.units import Field
from raincast.reporting.maps import animation_gif, panels
from raincast.reporting.plotting import Chart
from raincast.reporting.results import OBSERVED
from raincast.reporting.tables import curve_points

CHARTS = ("ranks", "spread", "members", "warnings")


def log_scores(run: wandb.Run, scores: pd.DataFrame, summary: pd.DataFrame) -> None:
    """Log curves over lead time, which overlay across runs, and a table of the models."""
    run.define_metric("lead_min")
    run.define_metric("by_lead/*", step_metric="lead_min")
    for lead_min, values in curve_points(scores):
        run.log({"lead_min": lead_min, **values})
    run.log({"models": wandb.Table(dataframe=summary.reset_index())})
    run.summary.update(summary.iloc[0].dropna().to_dict())


def log_tables(
    run: wandb.Run, tables: Mapping[str, pd.DataFrame], scores: Mapping[str, float]
) -> None:
    """Log further `tables`, and put the first model's `scores` from them into the summary."""
    for name, table in tables.items():
        texts = dict.fromkeys(table.select_dtypes("datetime"), str)
        run.log({f"tables/{name}": wandb.Table(dataframe=table.astype(texts))})
    run.summary.update(dict(scores))


def log_example(
    run: wandb.Run,
    fields: Mapping[str, Field],
    step_min: float,
    folder: Path,
    drawn: Path | None = None,
    **place: Any,
) -> None:
    """Log forecasts as a picture and an animation.

    The report may have `drawn` the picture. `place` holds their `grid`, `issued` and `unit`.
    """
    path = folder / "figures" / "nowcast.gif"
    write_atomically(path, animation_gif(fields, step_min, **place))
    picture = wandb.Image(str(drawn)) if drawn else _image(panels(fields, step_min, **place))
    run.log({"nowcast": picture, "animation": wandb.Video(str(path), format="gif")})


def log_charts(run: wandb.Run, folder: Path, charts: Sequence[Chart] | None) -> None:
    """Log the ensemble `charts`. If they are None, the report has drawn them into `folder`."""
    pictures: dict[str, Any] = {path.stem: str(path) for path in folder.glob("*.png")}
    pictures |= {chart.name: chart.figure for chart in charts or ()}
    if shown := {name: wandb.Image(pictures[name]) for name in CHARTS if name in pictures}:
        run.log(shown)


def log_checkpoint(run: wandb.Run, path: Path) -> None:
    """Upload the checkpoint at `path` as the run's artifact "best"."""
    artifact = wandb.Artifact(f"model-{run.id}", type="model")
    artifact.add_file(str(path))
    run.log_artifact(artifact, aliases=["best"])


class NowcastPicture(Callback):
    """Shows the same validation case after each epoch."""

    def __init__(
        self,
        run: wandb.Run,
        case: Mapping[str, Any],
        steps: int,
        step_min: float,
        unit: str | None = None,
    ) -> None:
        self.run, self.step_min, self.unit = run, step_min, unit
        self.inputs = Inputs(case["past"], step_min, layers=case.get("layers"))
        self.inputs.sides_km = tuple(map(float, case.get("cell_km", (1, 1))))  # type: ignore[assignment]
        self.future = case["future"][:steps]

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        model: Any = module
        future = self.future[: model.validation_scores.steps]
        nowcast = run_model(model, prepare(self.inputs, model.info, warn=False), len(future))
        fields = {OBSERVED: future, model.label: nowcast.rate}
        if self.unit:
            fields = {name: UNITS[self.unit].of_rate(rate) for name, rate in fields.items()}
        picture = _image(panels(fields, self.step_min, unit=self.unit))
        self.run.log({"nowcast": picture, "trainer/global_step": steps_done(trainer)})


def _image(figure: Figure) -> Any:
    """Render a figure for W&B, which recognises no subclass of matplotlib's Figure."""
    figure.savefig(content := io.BytesIO(), format="png")
    return wandb.Image(Image.open(content))
