"""`raincast export`."""

from raincast.checkpoints.export import export_onnx
from raincast.runs.settings import ExportSettings
from raincast.runs.wiring import chosen_model


def run(settings: ExportSettings) -> None:
    """Write the chosen model as ONNX."""
    export_onnx(
        chosen_model(settings),
        settings.output,
        steps=settings.steps,
        step_min=settings.step_min,
        cell_km=settings.cell_km,
    )
    print(f"Wrote {settings.output}")
