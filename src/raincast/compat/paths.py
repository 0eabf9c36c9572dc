"""Where the modules and names of earlier releases are now. All paths are inside `raincast`."""

# Each old module, and its new home.
MODULES = {
    "building": "settings.building",
    "checking": "settings.checking",
    "commands.job": "compat.job",
    "commands.run_folder": "runs.folder",
    "commands.sweep": "runs.sweep",
    "commands.wandb_run": "runs.wandb_run",
    "commands.wiring": "runs.wiring",
    "cores": "machine.cores",
    "data.backend": "archive.backend",
    "data.dwd": "archive.dwd",
    "data.events": "products.event_table",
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
    "products.forecast_fields": "radar.forecast_fields",
    "memory": "machine.memory",
    "metrics.significance": "evaluation.significance",
    "models.advected": "compat.advected",
    "models.calibration": "postprocessing.calibration",
    "models.checkpoints": "checkpoints.files",
    "models.evaluation": "evaluation.nowcasts",
    "models.evolving.noise_fit": "postprocessing.noise_fit",
    "models.evolving.threshold_fit": "postprocessing.threshold_fit",
    "models.export": "checkpoints.export",
    "models.keras": "checkpoints.keras",
    "models.learner": "models.header",
    "models.loading": "checkpoints.loading",
    "models.released": "compat.models",
    "models.saving": "checkpoints.saving",
    "models.track_evaluation": "evaluation.tracks",
    "moved": "compat.functions",
    "networks.advected": "compat.advected_network",
    "networks.deterministic": "postprocessing.deterministic",
    "networks.ensemble": "postprocessing.ensemble",
    "networks.following": "networks.motion_compensation",
    "networks.growth": "postprocessing.growth",
    "networks.local_matching": "postprocessing.local_matching",
    "networks.matching": "postprocessing.matching",
    "networks.noise": "postprocessing.noise",
    "networks.one_field": "postprocessing.deterministic",
    "networks.texture": "postprocessing.texture",
    "nowcasting.layer_files": "radar.layer_files",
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
        "names_from": "compat.imports:names_from",
    },
    "archive.ingest": {"fingerprint": "archive.items:fingerprint"},
    "archive.remote": {"is_url": "archive.client:is_url"},
    "checkpoints.loading": {"PRETRAINED": "compat.loading:PRETRAINED"},
    "compat.job": {
        "Settings": "compat.job:Given",
        "is_rank_zero": "runs.launchers:is_rank_zero",
    },
    "compat.models": {
        "ReleasedNowcaster": "models.base:Nowcaster",
        "ReleasedTrainable": "models.trainable:Trainable",
    },
    "data.source": {"Settings": "data.source:SettingsGroup"},
    "machine.signals": {"leave_sigterm_to_parent": "compat.functions:leave_sigterm_to_parent"},
    "metrics.cases": {
        name: f"evaluation.results:{name}" for name in ("CaseScores", "EVENT_MEAN", "lead_mean")
    },
    "metrics.ensemble": {"TotalCRPS": "metrics.totals:TotalCRPS"},
    "models.base": {
        "forecast_of": "compat.functions:forecast_of",
        "past_of": "data.batches:past_of",
    },
    "models.header": {
        "Learner": "models.trainable:Trainable",
        "PLAIN_OPTIMIZER": "models.training:PLAIN_OPTIMIZER",
    },
    "models.trainable": {
        "FORMAT_VERSION": "models.header:FORMAT_VERSION",
        "guarded_csi": "metrics.validation:guarded_csi",
    },
    "models.validation": {"guarded_csi": "metrics.validation:guarded_csi"},
    "models.wrapper": {"forecast_of": "compat.functions:forecast_of"},
    "networks.evolving": {
        "Outlook": "networks.evolving:DistributionParameters",
        "Scene": "networks.evolving:EncodedState",
        "log_odds_of_one": "compat.functions:log_odds_of_one",
    },
    "nowcasting.forecaster": {"Nowcast": "nowcasting.pipeline:Nowcast"},
    "nowcasting.inputs": {"Scale": "nowcasting.info:Resolution"},
    "nowcasting.layers": {"Layer": "nowcasting.layers:Predictor"},
    "nowcasting.methods": {
        name: f"nowcasting.methods:{name}Method" for name in ("Persistence", "Dense", "Sparse")
    },
    "postprocessing.calibration": {
        "best_shares": "postprocessing.calibration:best_blend_weights",
        "corrected": "postprocessing.calibration:blend",
        "matched": "postprocessing.calibration:probability_matched",
        "merit": "postprocessing.calibration:skill_objective",
    },
    "postprocessing.deterministic": {
        "one_field": "postprocessing.deterministic:deterministic_field"
    },
    "postprocessing.growth": {"bound_growth": "compat.functions:bound_growth"},
    "products.nowcast_files": {
        "nowcast_dataset": "compat.functions:nowcast_dataset",
        "time_series": "compat.functions:time_series",
    },
    "radar.frame": {"Era": "radar.frame:IntervalSpan"},
    "radar.labelled": {"paired": "radar.alignment:paired"},
    "reporting.tables": {"write_csv": "products.spreadsheets:write_csv"},
    "runs.settings": {"Given": "compat.job:Given"},
    "settings.building": {"leading_arguments": "compat.functions:leading_arguments"},
}

# By each module of today: the function that gives it, or its classes, their old behaviour.
CLASSES = {
    **{
        f"commands.{name}": "compat.job:restore_dicts"
        for name in ("describe", "evaluate", "export", "ingest", "predict", "tracks", "train")
    },
    **{
        f"runs.{name}": "compat.job:restore_dicts"
        for name in ("folder", "sweep", "wandb_run", "wiring")
    },
    "checkpoints.files": "compat.loading:restore_files",
    "checkpoints.saving": "compat.loading:restore_saving",
    "models.base": "compat.models:restore_nowcaster",
    "models.evolving": "compat.models:restore_evolving",
    "models.learned": "compat.models:restore_learned",
    "models.learned_tracks": "compat.models:restore_learned_track",
    "models.trainable": "compat.models:restore_trainable",
    "networks.evolving": "compat.models:restore_evolving_network",
    "nowcasting.forecaster": "compat.models:restore_forecaster",
    "nowcasting.info": "compat.models:restore_info",
    "workflows.assembling": "compat.loading:restore_assembling",
    "workflows.findings": "compat.models:restore_findings",
    "workflows.outputs": "compat.models:restore_outputs",
}
