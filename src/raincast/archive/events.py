"""Read archives of separate, undated events, as most research benchmarks are stored.

Each event is given made-up times that start on a day of its own. The gaps between them keep any
sequence from crossing from one event to the next.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from raincast.errors import ConfigError, UnreadableFileError
from raincast.radar.benchmarks import EVENT_READERS
from raincast.radar.containers import Blob, unpack, unreadable
from raincast.radar.formats import arrays, cf, format_of
from raincast.radar.frame import Frame
from raincast.radar.grid import Grid
from raincast.radar.options import ReadOptions, undecided
from raincast.radar.packing import unpacked_rain
from raincast.radar.scan import Finding, scan, without_impossible

FIRST_DAY = np.datetime64("1800-01-01", "s")  # long before any radar, so that nobody believes it


def event_frames(files: Sequence[Any], options: ReadOptions) -> Iterator[Finding]:
    """Yield the frames of all events in `files`. Each frame's `source` names its event.

    An event is an entry of an (event, time, y, x) array, a file or dataset of several frames, or a
    folder of files with one frame each. Files count in the order of their names.
    """
    if not options.step_s:
        raise undecided("step_min", found="separate events have no times")
    if not all(isinstance(file, Path) for file in files):
        raise ConfigError("Separate events cannot be read from URLs. Download them first.")
    step, start = np.timedelta64(options.step_s, "s"), FIRST_DAY
    ordered = sorted(files, key=_natural)
    findings: Iterator[Finding] = (found for file in ordered for found in _in_file(file, options))
    if options.benchmark in EVENT_READERS:
        findings = EVENT_READERS[options.benchmark](files, options)
    event, count = None, 0
    for found in findings:
        if isinstance(found, Frame):
            if found.source != event and count:
                start = ((start + (count + 1) * step).astype("datetime64[D]") + 1).astype(
                    start.dtype
                )
            event, count = found.source, count + 1 if found.source == event else 1
            found = replace(found, time=start + (count - 1) * step, interval_s=options.step_s)
        elif isinstance(found, UnreadableFileError):
            raise found  # skipping a file would shift the frames after it
        yield found


def _natural(name: object) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name))


def _in_file(path: Path, options: ReadOptions) -> Iterator[Finding]:
    for blob in unpack(path):
        if not isinstance(blob, Blob):
            yield blob
            continue
        try:
            stacks = _bare_arrays(blob, options)
            frames = (x for name, stack in stacks.items() for x in _in_array(name, stack, options))
            yield from without_impossible(frames, blob.name)
        except ConfigError as error:
            raise ConfigError(f"Cannot read {blob.name}: {error}") from None
        except Exception as error:  # damaged bytes can make a decoder raise anything
            yield unreadable(blob.name, error)
            continue
        if stacks:
            continue
        for found in scan(blob, replace(options, start=str(FIRST_DAY), times=None)):
            is_one_frame = isinstance(found, Frame) and found.in_file == 1
            yield replace(found, source=str(Path(blob.name).parent)) if is_one_frame else found  # type: ignore[type-var]


def _bare_arrays(blob: Blob, options: ReadOptions) -> dict[str, Any]:
    """Return a file's arrays of frames by name, or none if a format's reader knows the file."""
    if arrays.recognises(blob):
        return {blob.name: arrays.load(blob, options.variable)}
    if blob.hdf5 is None or format_of(blob) not in (None, cf):
        return {}
    names: list[str] = []
    blob.hdf5.visit(names.append)
    found = {n: x for n in names if isinstance(x := blob.hdf5[n], h5py.Dataset) and x.ndim > 2}
    if wanted := (options.variable or "").strip("/"):
        found = {name: x for name, x in found.items() if f"{name}/".startswith(f"{wanted}/")}
    stacked = [name for name, dataset in found.items() if dataset.ndim > 3]
    if (wanted and not found) or (stacked and len(found) > 1):
        raise undecided("variable", found=f"it holds {', '.join((list(found) or names)[:9])}")
    if format_of(blob) is cf and not stacked:
        return {}
    return {f"{blob.name}/{name}": found[name] for name in sorted(found, key=_natural)}


def _in_array(name: str, stack: Any, options: ReadOptions) -> Iterator[Frame]:
    if missing := [key for key in ("unit", "row0", "cell_km") if getattr(options, key) is None]:
        raise undecided(*missing, found="it holds bare numbers")
    if stack.ndim not in (2, 3, 4) or stack.dtype.kind not in "fiu":
        raise UnreadableFileError(f"it holds {stack.dtype} {stack.shape}, not (event, time, y, x).")
    unit, metres = options.unit_of(""), 1000 * (options.cell_km or 0)
    if name.endswith("/vil") and stack.ndim == 4 and options.axes is None:
        raise ConfigError("it looks like SEVIR, whose axes end with time. Use data=sevir.")
    order = arrays.axis_order(stack.shape, options, name)
    shape = [stack.shape[axis] for axis in order]
    grid = Grid(shape[-2], shape[-1], metres, metres)
    for number in range(shape[0] if stack.ndim == 4 else 1):
        event = {2: str(Path(name).parent), 3: name, 4: f"{name}[{number}]"}[stack.ndim]
        place = [slice(None)] * stack.ndim
        if stack.ndim == 4:
            place[order[0]] = slice(number, number + 1)
        codes = np.transpose(stack[tuple(place)], order).reshape(-1, *grid.shape)
        codes = unpacked_rain(codes, getattr(stack, "attrs", {}), in_dbz=unit.kind == "dbz")
        for image in codes:
            rate = options.decode(image, unit, options.step_s)
            yield Frame(
                FIRST_DAY, rate if options.row0 == "north" else rate[::-1], grid, source=event
            )
