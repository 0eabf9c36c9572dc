"""The one route from frames to a forecast: `prepare` the inputs, `run` the model, and `finish`.

Python's `nowcast`, the `predict` and `evaluate` commands, validation, calibration and Lightning's
`predict_step` all take it, so they cannot give different answers. Nothing here needs torch.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from raincast.errors import ConfigError, DataError, require_count
from raincast.machine.memory import require_memory, within_memory
from raincast.nowcasting import tiles
from raincast.nowcasting.blending import Handover
from raincast.nowcasting.info import ModelInfo, Resolution
from raincast.nowcasting.inputs import Inputs, frames_to_read, latest_frames
from raincast.nowcasting.repair import fill_outages
from raincast.radar.times import future_warning
from raincast.radar.units import MAX_RATE, Field, possible

log = logging.getLogger(__name__)

# The memory that drawing one lead time of an ensemble takes, as a multiple of the result's.
WORKING_COPIES = 3


@dataclass
class Nowcast:
    """A model's forecast from one sequence of frames. Cells outside radar coverage are NaN.

    Attributes:
        rate: The deterministic forecast in mm/h, as (steps, y, x).
        probability: Exceedance probabilities as (steps, thresholds, y, x), or None.
        members: The ensemble in mm/h, as (members, y, x) for one lead time after another, or None.
            It is drawn as it is read, so that it need not fit into memory. Read it once.
    """

    rate: Field
    probability: Field | None = None
    members: Iterable[Field] | None = None


class Model(Protocol):
    """What the pipeline needs of a model. Nothing else calls `compute` and `draw`."""

    @property
    def info(self) -> ModelInfo: ...

    def compute(
        self, past: Field, steps: int, probabilities: bool, scale: Resolution, **options: Any
    ) -> Nowcast:
        """Forecast from `Inputs.stacked()`. The `options` may hold other "thresholds"."""

    def draw(
        self, past: Field, steps: int, members: int, seed: int, scale: Resolution
    ) -> Iterator[Field]:
        """Yield (members, y, x) for each lead time."""


class Finishing(NamedTuple):
    """What the finishing steps know of the rain rates that they get, as arrays or tensors.

    Attributes:
        latest: The latest frame, with NaN outside radar coverage. It broadcasts to the rates.
        leads_min: The lead time of each field, or the one that all share.
        growth_bound: The model's `GrowthBound`, if it has one.
    """

    latest: Any
    leads_min: Sequence[float]
    growth_bound: Callable[[Any, Sequence[float]], Any] | None = None


def mask_uncovered(rate: Any, given: Finishing) -> Any:
    """Give no data to the cells outside radar coverage."""
    rate += 0 * given.latest  # NaN times 0 is NaN
    return rate


def bound_growth(rate: Any, given: Finishing) -> Any:
    """Scale the rain down wherever it has grown too much."""
    return given.growth_bound(rate, given.leads_min) if given.growth_bound else rate


# Every deterministic forecast and every member passes through these, in this order. After them
# comes `blend`, which needs the whole grid, and whose new rain must be neither masked nor bounded.
FINISHING_STEPS = (mask_uncovered, bound_growth)


def finish(rate: Any, given: Finishing) -> Any:
    """Apply the `FINISHING_STEPS` to a model's `rate`, which they may change in place."""
    for step in FINISHING_STEPS:
        rate = step(rate, given)
    return rate


def blend(nowcast: Nowcast, handover: Handover, thresholds: Sequence[float], count: int) -> Nowcast:
    """Blend all parts of a finished `nowcast` with a weather model, and extend them."""
    rate, probability, members = nowcast.rate, nowcast.probability, nowcast.members
    return Nowcast(
        handover.rate(rate) if len(rate) else rate,
        None if probability is None else handover.probability(probability, thresholds),
        None if members is None else handover.members(members, count),
    )


def prepare(
    frames: Any,
    info: ModelInfo,
    *,
    step_min: float | None = None,
    bridge: bool = False,
    warn: bool = True,
    steps: int = 1,
    any_resolution: bool = False,
) -> Inputs:
    """Check the latest frames, fill their outages and add the model's auxiliary predictors.

    Args:
        frames: An array or DataArray (time, y, x), or `Inputs` that are known to have no gap.
        info: What the model takes.
        step_min: The time step, if the frames' times are not to decide it.
        bridge: Fill one frame that is missing from the time axis, instead of raising an error.
        warn: Log the warnings, besides keeping them in the result.
        steps: Number of lead times to come. More than the model was trained for get a warning.
        any_resolution: Accept a resolution that the model does not support.

    Returns:
        Inputs with exactly `info.history` frames.

    Raises:
        DataError: There are too few frames, or the model does not support their resolution.
    """
    if isinstance(frames, Inputs):
        recent = slice(-frames_to_read(info.history), None)
        times = None if frames.times is None else frames.times[recent]
        inputs = replace(frames, frames=frames.frames[recent], times=times, warnings=[])
    else:
        inputs = latest_frames(frames, info.history, step_min, bridge)
    if len(inputs.frames) < info.history:
        raise DataError(
            f"This model needs {info.history} past frames and got {len(inputs.frames)}. "
            "Give it more, or use a model with a shorter history."
        )
    if not any_resolution:
        info.require_resolution(inputs.step_min, inputs.sides_km[0] if inputs.sides_km else None)
    given, inputs.frames = inputs.frames, possible(inputs.frames)
    if inputs.frames is not given and (count := np.count_nonzero(given > MAX_RATE)):
        inputs.warnings.append(f"{count} values above {MAX_RATE:g} mm/h are taken as no data.")
    if inputs.times is not None and (early := future_warning(inputs.times[-1])):
        inputs.warnings.append(early)
    fill_outages(inputs, info.history, bridge=bridge)
    inputs.frames = inputs.frames[-info.history :]
    if info.layers and inputs.layers is None:
        issued = None if inputs.times is None else inputs.times[-1]
        inputs.layers = info.layers.at(inputs.grid, issued, inputs.frames[-1])
    require_count("steps", steps)
    if too_far := info.lead_warning(steps * inputs.scale.step_min):
        inputs.warnings.append(too_far)
    for warning in inputs.warnings if warn else ():
        log.warning(warning)
    return inputs


def run(
    model: Model,
    inputs: Inputs,
    steps: int,
    *,
    probabilities: bool = False,
    members: int = 0,
    seed: int = 0,
    deterministic: bool = True,
    thresholds: Sequence[float] | None = None,
) -> Nowcast:
    """Forecast from prepared inputs. A continental grid is worked in tiles.

    Args:
        model: Any model.
        inputs: What `prepare` gave for `model.info`.
        steps: Number of lead times.
        probabilities: Also give exceedance probabilities, if the model has thresholds.
        members: Number of ensemble members to draw.
        seed: The same seed gives the same members.
        deterministic: False saves the work of the deterministic forecast, which is then empty.
        thresholds: Give the probabilities of these rain rates in mm/h, in place of the model's.

    Raises:
        ConfigError: The model gives no members, other thresholds or fewer lead times.
        DataError: The result would not fit into memory.
    """
    require_count("steps", steps)
    info, past, resolution = model.info, inputs.stacked(), inputs.scale
    levels = info.thresholds if probabilities else ()
    if thresholds is not None:
        levels = info.require_thresholds(thresholds)
    remedy = "Set a `box`, or ask for fewer steps or no probabilities."
    if deterministic:
        size = past[0].nbytes * steps * (1 + len(levels))
        require_memory(f"A nowcast of {past.shape[1:]} cells", size, remedy)
    if handover := inputs.handover:
        plain, steps = replace(inputs, handover=None), handover.nowcast_steps
        drawn: Any = {"members": members, "seed": seed, "deterministic": deterministic}
        nowcast = run(model, plain, steps, thresholds=levels or None, **drawn)
        return blend(nowcast, handover, levels, members)
    ensemble = None
    if members:
        _require_ensemble(info, past, members, seed)
        ensemble = model.draw(inputs.stacked(), steps, members, seed, resolution)
    if not deterministic:
        return Nowcast(past[:0], None, ensemble)
    if ensemble is not None and info.field_is_mean and not levels:
        leads = list(ensemble)
        return Nowcast(np.stack([lead.mean(axis=0) for lead in leads]), None, leads)
    with within_memory(remedy):
        return replace(_in_tiles(model, past, steps, levels, resolution), members=ensemble)


def _in_tiles(
    model: Model, past: Field, steps: int, levels: tuple[float, ...], scale: Resolution
) -> Nowcast:
    shape = past.shape[1:]
    parts = list(tiles.tiles(shape, steps * scale.step_min, min(scale[1:])))
    if len(parts) == 1:
        return _computed(model, past, steps, levels, scale)
    # The sums start from 0, and from NaN outside the coverage.
    rate = np.broadcast_to(past[-1], (steps, *shape)) * 0
    probability = np.broadcast_to(past[-1], (steps, len(levels), *shape)) * 0
    for tile in parts:
        if not np.isnan(past[-1][tile.place]).all():
            part = _computed(model, past[:, *tile.seen].copy(), steps, levels, scale)
            weights = tile.weights()
            rate[:, *tile.place] += weights * part.rate[:, *tile.kept]
            if part.probability is not None:
                probability[:, :, *tile.place] += weights * part.probability[:, :, *tile.kept]
    return Nowcast(rate, probability.clip(max=1, out=probability) if levels else None)


def _computed(
    model: Model, past: Field, steps: int, levels: tuple[float, ...], scale: Resolution
) -> Nowcast:
    """Call the model, with the probabilities of `levels`."""
    info = model.info
    if levels in ((), info.thresholds):
        return model.compute(past, steps, bool(levels), scale)
    if info.any_thresholds:
        return model.compute(past, steps, True, scale, thresholds=levels)
    nowcast = model.compute(past, steps, True, scale)
    if nowcast.probability is not None:
        nowcast.probability = nowcast.probability[:, [info.thresholds.index(x) for x in levels]]
    return nowcast


def gather(leads: Iterable[Field] | None, steps: int) -> Field:
    """Collect the `members` of a `Nowcast` with so many `steps` as (members, steps, y, x)."""
    for number, lead in enumerate(leads or ()):
        if number == 0:
            what = f"{len(lead)} members of {lead.shape[1:]} cells"
            require_memory(what, lead.nbytes * steps, "Set a `box`, or ask for fewer members.")
            members = np.empty((len(lead), steps, *lead.shape[1:]), np.float32)
        members[:, number] = lead
    return members


def _require_ensemble(info: ModelInfo, past: Field, members: int, seed: int) -> None:
    require_count("members", members)
    require_count("seed", seed, minimum=0)
    if not info.gives_members:
        raise ConfigError(
            f"{info.label} gives no members. `pretrained` and `steps` do, and so does a "
            "network that was trained with loss=crps."
        )
    what, size = f"{members} members of {past.shape[1:]} cells", past[0].nbytes * members
    require_memory(what, size * WORKING_COPIES, "Set a `box`, or ask for fewer members.")
