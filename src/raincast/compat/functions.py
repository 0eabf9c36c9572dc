"""Functions of earlier releases that raincast itself no longer calls."""

import inspect
import os
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from raincast.machine.signals import WORKER_GRACE_S


def leading_arguments(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return as many of `arguments` as `function` takes by position."""
    kinds = [parameter.kind for parameter in inspect.signature(function).parameters.values()]
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return arguments
    return arguments[: sum(kind < inspect.Parameter.VAR_POSITIONAL for kind in kinds)]


def forecast_of(model: Any, past: Any, steps: int, probabilities: bool, scale: Any) -> Any:
    """Forward to `call_method`."""
    from raincast.models.calling import call_method

    return call_method(model.forward, (past, steps, probabilities), scale)


def bound_growth(
    rate: Any, latest: Any, max_growth: float, leads_min: Sequence[float], cell_km: float
) -> Any:
    """Apply a `GrowthBound` once."""
    from raincast.postprocessing.growth import GrowthBound

    return GrowthBound(latest, max_growth, cell_km)(rate, leads_min)


def log_odds_of_one(scene: Any, outlook: Any, *, stride: int = 1) -> Any:
    """Forward to `log_odds_at_1mm`."""
    from raincast.networks.evolving import log_odds_at_1mm

    return log_odds_at_1mm(scene, outlook, stride=stride)


def time_series(nowcast: Any, cells: Mapping[str, tuple[int, int]]) -> Any:
    """Tabulate a nowcast in the named `cells`."""
    from raincast.products.places import Places
    from raincast.products.series import Series
    from raincast.radar.grid import Grid

    grid = Grid(nowcast.sizes["y"], nowcast.sizes["x"], 1, 1)
    return Series(Places.of_points(cells, grid)).table(nowcast)


def nowcast_dataset(
    model: Any, frames: Any, grid: Any, steps: int, *, probabilities: bool, inputs: Any = None
) -> Any:
    """Forward to the pipeline and `as_dataset`."""
    from raincast.nowcasting.pipeline import prepare, run
    from raincast.products.nowcast_files import as_dataset

    inputs = inputs or prepare(frames, model.info, step_min=frames.attrs["step_min"])
    forecast = run(model, inputs, steps, probabilities=probabilities or not model.gives_rate)
    return as_dataset(forecast, model.info, inputs, grid, model.weights_digest())


def leave_sigterm_to_parent(worker: int) -> None:
    """Make a forked loader `worker` obey SIGTERM only from its parent."""
    if not hasattr(signal, "sigwaitinfo"):
        return

    def wait() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != os.getppid():
            pass
        os._exit(0)

    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(WORKER_GRACE_S))
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.Thread(target=wait, daemon=True).start()
