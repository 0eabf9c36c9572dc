"""A trained model as one ONNX file, from mm/h to mm/h, for any grid size."""

import io
import json
import warnings
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from raincast.errors import ConfigError, require_count
from raincast.files import write_atomically
from raincast.models.base import Nowcaster
from raincast.models.trainable import Trainable


class _FixedLeads(nn.Module):
    def __init__(self, model: Nowcaster, steps: int) -> None:
        super().__init__()
        self.model, self.steps = model, steps

    def forward(self, past: Tensor) -> tuple[Tensor, ...]:
        return tuple(part for part in self.model(past, self.steps, True) if part is not None)


def export_onnx(model: Nowcaster, path: str | Path, *, steps: int = 12) -> None:
    """The input is "past" (batch, history, y, x), with NaN for no data and row 0 north.

    The outputs are "rate" and, for a model with thresholds, "probability".
    """
    require_count("steps", steps)
    if not isinstance(model, Trainable):
        raise ConfigError("Only a network can be exported. Give checkpoint= or model=pretrained.")
    if find_spec("onnx") is None:
        raise ConfigError("Exporting needs raincast's `onnx` extra: pip install onnx")
    import onnx

    axes = {name: {0: "batch", 2: "y", 3: "x"} for name in ("past", "rate")}
    if model.thresholds:
        axes["probability"] = {0: "batch", 3: "y", 4: "x"}
    content = io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        # The tracing exporter: it keeps the padding's arithmetic on the grid size in the graph.
        torch.onnx.export(
            _FixedLeads(model, steps).eval(),
            (torch.rand(1, model.history, 70, 90),),
            content,  # type: ignore[arg-type]
            input_names=["past"],
            output_names=list(axes)[1:],
            dynamic_axes=axes,
            opset_version=18,
            dynamo=False,
        )
    graph = onnx.load_from_string(content.getvalue())
    facts = ("history", "thresholds", "gives_rate", "step_min", "cell_km")
    onnx.helper.set_model_props(graph, {key: json.dumps(getattr(model, key)) for key in facts})
    write_atomically(path, graph.SerializeToString())
