"""`raincast export`."""

from raincast.checkpoints.export import export_onnx
from raincast.nowcasting.forecaster import give_layers
from raincast.runs.settings import ExportSettings
from raincast.runs.wiring import chosen_model


def run(settings: ExportSettings) -> None:
    """Write the chosen model as ONNX."""
    model = chosen_model(settings)
    give_layers([model], settings.layers)
    export_onnx(
        model,
        settings.output,
        steps=settings.steps,
        step_min=settings.step_min,
        cell_km=settings.cell_km,
    )
    print(f"Wrote {settings.output}")
