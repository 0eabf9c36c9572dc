"""Export a trained model as one ONNX file, from mm/h to mm/h, for any grid size."""

import io
import json
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from raincast.errors import ConfigError, require_count, require_extra
from raincast.machine.files import write_atomically
from raincast.models.base import Nowcaster
from raincast.models.calling import call_method
from raincast.models.learned import Learned
from raincast.models.trainable import Trainable
from raincast.nowcasting.info import Resolution


class _FixedLeads(nn.Module):
    def __init__(self, model: Nowcaster, steps: int, scale: Resolution) -> None:
        super().__init__()
        self.model, self.steps, self.scale = model, steps, scale

    def forward(self, past: Tensor) -> tuple[Tensor, ...]:
        forecast = call_method(self.model.forward, (past, self.steps, True), self.scale)
        return tuple(part for part in forecast if part is not None)


def export_onnx(
    model: Nowcaster,
    path: str | Path,
    *,
    steps: int = 12,
    step_min: float | None = None,
    cell_km: float | None = None,
) -> None:
    """Write a model as ONNX.

    The input is "past" (batch, history, y, x), with NaN for no data and row 0 north. The outputs
    are "rate" and, for a model with thresholds, "probability".

    Args:
        model: A trained model with no auxiliary predictors.
        path: The file to write.
        steps: Number of lead times.
        step_min: The time step, for a model that takes several; by default 5.
        cell_km: The grid spacing, likewise; by default 1.
    """
    require_count("steps", steps)
    if not isinstance(model, Trainable):
        raise ConfigError("Only a network can be exported. Give checkpoint= or model=pretrained.")
    if model.info.layers:
        raise ConfigError("A model with auxiliary predictors (layers) cannot be exported.")
    if isinstance(model, Learned) and model.window:
        raise ConfigError("A model that forecasts in windows cannot be exported for any grid size.")
    require_extra("Exporting", "onnx", "onnx")
    model.info.require_resolution(step_min, cell_km)
    step_min, cell_km = step_min or model.step_min or 5.0, cell_km or model.cell_km or 1.0
    if cell_km < 0.9 and model.cell_km is None:
        raise ConfigError(
            "An exported model cannot resample. Average to 1 km, and export for that."
        )
    import onnx

    axes = {name: {0: "batch", 2: "y", 3: "x"} for name in ("past", "rate")}
    if model.thresholds:
        axes["probability"] = {0: "batch", 3: "y", 4: "x"}
    content = io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        # The tracing exporter: it keeps the padding's arithmetic on the grid size in the graph.
        torch.onnx.export(
            _FixedLeads(model, steps, Resolution(step_min, cell_km, cell_km)).eval(),
            (torch.rand(1, model.history, 70, 90, device=model.device),),
            content,  # type: ignore[arg-type]
            input_names=["past"],
            output_names=list(axes)[1:],
            dynamic_axes=axes,
            opset_version=18,
            dynamo=False,
        )
    graph = onnx.load_from_string(content.getvalue())
    metadata = {key: getattr(model, key) for key in ("history", "thresholds", "gives_rate")}
    metadata |= {"step_min": step_min, "cell_km": cell_km}
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    write_atomically(path, graph.SerializeToString())
