"""Where the modules and names of earlier releases are now. All paths are inside `raincast`."""

# Each old module, and its new home.
MODULES = {
    "building": "settings.building",
    "checking": "settings.checking",
    "commands.run_folder": "runs.folder",
    "commands.sweep": "runs.sweep",
    "commands.wandb_run": "runs.wandb_run",
    "commands.wiring": "runs.wiring",
    "cores": "machine.cores",
    "data.backend": "archive.backend",
    "data.dwd": "archive.dwd",
    "data.forecasts": "products.forecasts",
    "data.index": "archive.index",
    "data.ingest": "archive.ingest",
    "data.reading": "archive.reading",
    "data.recent": "archive.recent",
    "data.sample": "archive.sample",
    "data.segments": "archive.segments",
    "data.sources": "archive.sources",
    "data.spreadsheets": "products.spreadsheets",
    "data.store": "archive.store",
    "data.track_table": "products.track_table",
    "devices": "models.devices",
    "files": "machine.files",
    "memory": "machine.memory",
    "metrics.significance": "evaluation.significance",
    "models.calibration": "postprocessing.calibration",
    "models.checkpoints": "checkpoints.files",
    "models.evaluation": "evaluation.nowcasts",
    "models.evolving.noise_fit": "postprocessing.noise_fit",
    "models.evolving.threshold_fit": "postprocessing.threshold_fit",
    "models.export": "checkpoints.export",
    "models.keras": "checkpoints.keras",
    "models.loading": "checkpoints.loading",
    "models.saving": "checkpoints.saving",
    "models.track_evaluation": "evaluation.tracks",
    "moved": "compat.functions",
    "networks.deterministic": "postprocessing.deterministic",
    "networks.ensemble": "postprocessing.ensemble",
    "networks.growth": "postprocessing.growth",
    "networks.local_matching": "postprocessing.local_matching",
    "networks.matching": "postprocessing.matching",
    "networks.noise": "postprocessing.noise",
    "networks.texture": "postprocessing.texture",
    "progress": "machine.progress",
    "redaction": "settings.redaction",
    "reporting.nowcast_files": "products.nowcast_files",
    "signals": "machine.signals",
}

# By each module of today: the names that it, or an old module that leads to it, has lost.
NAMES = {
    "compat.functions": {
        "MODULES": "compat.paths:MODULES",
        "install": "compat:install",
        "names_from": "machine.imports:names_from",
    },
    "metrics.ensemble": {"TotalCRPS": "metrics.totals:TotalCRPS"},
}

# By each module of today: the function that gives its classes their old methods and attributes.
CLASSES: dict[str, str] = {}
