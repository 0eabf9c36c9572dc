"""Real subprocesses of raincast, and what W&B recorded in them."""

import json
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


def start(*arguments, cwd, **options):
    """The first argument is a command, or one of the scripts in the repository's root."""
    first, *rest = map(str, arguments)
    program = [str(ROOT / first)] if first.endswith(".py") else ["-m", "raincast", first]
    log = (Path(cwd) / f"output-{time.monotonic_ns()}.txt").open("w+")
    process = subprocess.Popen(
        [sys.executable, *program, *rest], cwd=cwd, stdout=log, stderr=log, **options
    )
    process.log = log
    return process


def finish(process, code=0):
    try:
        process.wait(timeout=240)
    finally:
        process.kill()
    with process.log:
        process.log.seek(0)
        output = process.log.read()
    assert process.returncode == code, output
    return output


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def wandb_records(run_dir):
    """The records of the newest offline run. W&B may still be writing them when a run has ended."""
    log = sorted(Path(run_dir).glob("wandb/*run-2*/*.wandb"))[-1]
    wait_for(lambda: of_kind(_records(log.read_bytes()), "exit"))
    return _records(log.read_bytes())


def _records(content):
    """Parse a log of W&B, which is 32 KiB blocks of framed pieces."""
    from wandb.proto.wandb_internal_pb2 import Record

    records, pending, position = [], b"", 7
    while position + 7 <= len(content):
        if (left := -position % 32768) in range(1, 7):
            position += left
            continue
        length, kind = (
            int.from_bytes(content[position + 4 : position + 6], "little"),
            content[position + 6],
        )
        if position + 7 + length > len(content):  # not yet written in full
            break
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            records.append(Record.FromString(pending))
            pending = b""
    return records


def of_kind(records, kind):
    return [getattr(record, kind) for record in records if record.HasField(kind)]


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}
