"""`raincast export`."""

from raincast.checkpoints.export import export_onnx
from raincast.config.settings import ExportSettings
from raincast.machine.files import protecting
from raincast.nowcasting.forecaster import give_layers
from raincast.runs.inputs import named_files
from raincast.runs.wiring import chosen_model


def run(settings: ExportSettings) -> None:
    """Write the chosen model as ONNX."""
    model = chosen_model(settings)
    give_layers([model], settings.layers)
    resolution = {"step_min": settings.step_min, "cell_km": settings.cell_km}
    with protecting(named_files(settings)):
        export_onnx(model, settings.output, steps=settings.steps, **resolution)
    print(f"Wrote {settings.output}")
