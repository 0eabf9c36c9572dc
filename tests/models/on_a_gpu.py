"""Trains, validates, calibrates, nowcasts and evaluates on a GPU, or on the stand-in for one.

`python on_a_gpu.py PRECISION STORE` prints what it found as JSON. The stand-in changes torch for
good, so this is a process of its own.
"""

import json
import os
import runpy
import sys

import numpy as np
import torch

STAND_IN = {}
if __name__ == "__main__" and not torch.cuda.is_available():  # pytest imports every module
    STAND_IN = runpy.run_path(os.environ["RAINCAST_PRETEND_CUDA"])
    STAND_IN["start"]()

import raincast  # noqa: E402

KINDS = {
    "rollout": ["model=shipped/rainnet", "model.network.width=2"],
    "thresholds": ["model=trajgru_small", "loss=threshold", "model.leads=2"],
    "members": ["model=rainnet_small", "model.network.width=2", "loss=crps"],
    "windows": ["model=convlstm_small", "+model.window=32"],
    "evolving": ["init_from=pretrained"],
    "diffusion": ["model=residual_diffusion"],
}


def trained_and_scored(kind, precision, store):
    settings = ["data=radar", f"data.path={store}", "data.steps=2", "logger=csv", "data.workers=0"]
    settings += [f"trainer.precision={precision}", "trainer.enable_progress_bar=false"]
    training = ["trainer.max_steps=2", "data.augment.crop=32", "data.batch_size=2"]
    training += ["data.validation_cases=1", "calibrate=true", "calibration_cases=1"]
    run = raincast.train(overrides=[*KINDS[kind], *settings, *training], run_dir=kind)
    model, frames = raincast.load(run.best), raincast.read(store)[-4:].values
    rate = model.nowcast(frames, 2)
    if model.gives_members:
        assert np.isfinite(model.ensemble(frames, 2, members=2)).all()
    scoring = [*settings, "every=99", "report=false", *["members=2"] * model.gives_members]
    scores = raincast.evaluate(run.best, overrides=scoring, run_dir=f"{kind}-scores").scores
    on_cpu = raincast.load(run.best, device="cpu").nowcast(frames, 2)
    return {
        "is_mixed": "bf16-mixed" in (run.folder / "run.log").read_text(),
        "device": model.device.type,
        "csi": scores.query("metric == 'csi'")["value"].mean(),
        "from_cpu": float(np.abs(rate - on_cpu).mean() / frames.mean()),
    }


def optimiser_operations(name, optimizer):
    model = raincast.create(name).cuda()
    model.prepare(model.own_loss(), optimizer)
    stepper = model.new_optimizer(model.parameters())
    for weights in model.parameters():
        weights.grad = torch.ones_like(weights)
    stepper.step()
    before = STAND_IN["COUNTS"]["kernels"]
    stepper.step()
    return STAND_IN["COUNTS"]["kernels"] - before


if __name__ == "__main__":
    found = {kind: trained_and_scored(kind, *sys.argv[1:]) for kind in KINDS}
    if STAND_IN:
        muon = {"_target_": "raincast.models.optimizers.Muon", "lr": 1e-3, "least_side": 12}
        found["operations"] = [
            optimiser_operations("shipped/evolving_4", muon),
            optimiser_operations("rainnet_small", {"_target_": "torch.optim.Adam", "lr": 1e-3}),
        ]
    print(json.dumps(found))
