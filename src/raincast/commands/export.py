"""`raincast export`."""

from raincast.commands.job import Settings
from raincast.commands.wiring import chosen_model
from raincast.models.export import export_onnx


def run(settings: Settings) -> None:
    export_onnx(chosen_model(settings), str(settings["output"]), steps=settings["steps"])
    print(f"Wrote {settings['output']}")
