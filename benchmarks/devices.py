"""This machine's GPUs, or else CPU processes: their scores, and their speed beside bare loops."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

import raincast
from benchmarks.measuring import Result
from raincast.archive.ingest import ingest
from raincast.archive.sample import sample_store
from raincast.config.building import build
from raincast.config.composing import composed
from raincast.radar.options import ReadOptions

GPUS = torch.cuda.device_count()
DEVICES, SIDE, STEPS, WARM_UP = (GPUS, 900, 60, 10) if GPUS else (2, 64, 8, 2)
QUIET = ["logger=csv", "trainer.enable_progress_bar=false"]


def _wait() -> None:
    if GPUS:
        torch.cuda.synchronize()


class Stopwatch(Callback):
    """Times the steps after the warm-up, with all that happens between them."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == WARM_UP:
            _wait()
            self.began = time.perf_counter()
        elif trainer.global_step == STEPS and trainer.is_global_zero:
            _wait()
            seconds = time.perf_counter() - self.began
            (Path(trainer.default_root_dir) / "seconds").write_text(str(seconds))


def _on(count: int, accelerator: str = "cuda" if GPUS else "cpu") -> list[str]:
    strategy = ["trainer.strategy=ddp"] * (count > 1)
    return [*QUIET, f"trainer.accelerator={accelerator}", f"trainer.devices={count}", *strategy]


def _scores(folder: Path, devices: list[str]) -> np.ndarray:
    settings = [*devices, "every=12", "report=false"]
    result = raincast.evaluate("pretrained", metrics="rainnet", overrides=settings, run_dir=folder)
    return result.scores.query("metric in ('mae', 'csi', 'fss')")["value"].to_numpy()


def _large_store(folder: Path) -> Path:
    """Wet hours of the sample, repeated side by side to RY's size."""
    rain = raincast.read(sample_store()).sel(time=slice("2018-05-13T12:00", "2018-05-13T17:00"))
    np.save(folder / "rain.npy", np.tile(rain.values, (1, 5, 4))[:, :900, :900])
    facts = {"unit": "mm/h", "row0": "north", "cell_km": 1, "start": "2018-05-13", "step_min": 5}
    ingest(folder / "rain.npy", folder / "store", ReadOptions(**facts))
    return folder / "store"


def _bare_rate(name: str, batch_size: int, side: int, *, as_graph: bool) -> float:
    """Return the samples a second of a plain loop over one batch that is on the device."""
    device = "cuda" if GPUS else "cpu"
    settings = composed("train", {"model": name}, [], {})
    model = raincast.create(name).to(device).train()
    options = (
        {"capturable": True} if as_graph and "Adam" in settings["optimizer"]["_target_"] else {}
    )
    optimizer = build(settings["optimizer"], params=list(model.parameters()), **options)
    leads = (settings["data"]["augment"]["timing"] or {}).get("targets", model.train_steps)
    shapes = {"past": (model.history, side, side), "future": (leads, side, side), "step_min": ()}
    shapes |= {"lead_min": (leads,), "cell_km": (2,)}
    batch = {key: 1 + torch.rand(batch_size, *x, device=device) for key, x in shapes.items()}

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast(device, torch.bfloat16, enabled=bool(GPUS), cache_enabled=False):
            loss = model.batch_loss(batch)
        loss.backward()
        optimizer.step()

    with torch.cuda.stream(torch.cuda.Stream()) if as_graph else nullcontext():
        for _ in range(WARM_UP):
            step()
    _wait()
    if as_graph:
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            step()
    began = time.perf_counter()
    for _ in range(STEPS):
        graph.replay() if as_graph else step()
    _wait()
    return batch_size * STEPS / (time.perf_counter() - began)


def _rate(name: str, store: Path, count: int, batch_size: int, side: int) -> float:
    """Return the samples a second of `raincast train` on `count` devices."""
    settings = [*_on(count), f"trainer.max_steps={STEPS}", f"data.augment.crop={side}"]
    settings += ["data.split.validation=null", "calibrate=false", f"data.batch_size={batch_size}"]
    settings += [f"data.samples_per_epoch={2 * batch_size * STEPS * count}"]
    settings += [f"+callbacks.watch._target_={__name__}.Stopwatch"]
    folder = store.with_name(f"{Path(name).name}-{count}")
    raincast.train(name, data=store, overrides=settings, run_dir=folder)
    return batch_size * count * (STEPS - WARM_UP) / float((folder / "seconds").read_text())


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plain, spread = _scores(folder / "a", _on(1, "cpu")), _scores(folder / "b", _on(DEVICES))
        what = f"{DEVICES} {'GPUs' if GPUS else 'CPU processes'} / one CPU, largest difference"
        yield Result(what, np.nanmax(np.abs(spread - plain)), "in MAE, CSI, FSS", at_most=0.01)
        store = _large_store(folder)
        rates = [_rate("rainnet", store, count, 2, SIDE) for count in range(1, DEVICES + 1)]
        for count, rate in enumerate(rates, start=1):
            yield Result(f"RainNet at {SIDE} x {SIDE} on {count}, samples a second", rate)
        bare = _bare_rate("rainnet", 2, SIDE, as_graph=False)
        yield Result("RainNet, over a bare loop", rates[0] / bare, at_least=0.9)
        shipped = ("shipped/evolving_4", 6, 160)
        ratio = _rate(shipped[0], store, 1, *shipped[1:]) / _bare_rate(*shipped, as_graph=GPUS > 0)
        peer = "one CUDA graph" if GPUS else "a bare loop"
        yield Result(f"`pretrained`, over {peer}", ratio, at_least=0.6)
