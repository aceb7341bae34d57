"""The parts of a run's snapshot that lie outside its pipeline. Samples go among the snapshot's arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsvc.pipeline.admission import TRACK
from streamsvc.pipeline.amending import Amender, Before, Entry
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.snapshot import Arrays, as_records
from streamsvc.service.stream import Held, Inlet
from streamsvc.transport import arrow
from streamsvc_drivers.frame import Frame
from streamsvc_models.runtime.records import STATE


def _put(frames: list[Frame], arrays: Arrays) -> tuple[str, list[int]]:
    packed = [arrow.to_bytes(frame) for frame in frames]
    name = f"frames_{len(arrays)}"
    if frames:
        arrays[name] = np.frombuffer(b"".join(packed), np.uint8)
    return name, [len(each) for each in packed]


def _get(name: str, sizes: list[int], arrays: Arrays) -> list[Frame]:
    packed = _split(arrays[name], sizes) if sizes else []
    return [arrow.own_batch(each.tobytes()) for each in packed]


def _split(array: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return np.split(array, np.cumsum(sizes)[:-1])


def dump_inlet(inlet: Inlet, arrays: Arrays) -> dict[str, Any]:
    times = [(held.time_s, held.clock_s) for held in inlet.held]
    return vars(inlet) | {"held": (times, _put([held.frame for held in inlet.held], arrays))}


def restored_inlet(fields: dict[str, Any], arrays: Arrays) -> Inlet:
    times, (name, sizes) = fields["held"]
    held = [Held(frame, *pair) for frame, pair in zip(_get(name, sizes, arrays), times, strict=True)]
    return replace(Inlet(**fields), held=held)


def dump_history(amender: Amender, arrays: Arrays) -> dict[str, Any] | None:
    entries = amender.entries
    if not entries:
        return None
    arrays["history_keys"] = np.concatenate([entry.keys for entry in entries])
    for name, parts in zip(
        Before._fields, zip(*(entry.before for entry in entries), strict=True), strict=True
    ):
        arrays[f"before_{name}"] = np.concatenate(parts)
    return {
        "entries": [(entry.source, entry.latest_s, len(entry.before.keys)) for entry in entries],
        "frames": _put([entry.frame for entry in entries], arrays),
    }


def restore_history(
    amender: Amender, pipeline: Pipeline, values: dict[str, Any] | None, arrays: Arrays
) -> None:
    if not values:
        return
    frames = _get(values["frames"][0], values["frames"][1], arrays)
    keys = _split(arrays["history_keys"], [len(frame) for frame in frames])
    dtypes = {"tracks": TRACK, "states": STATE, "positions": pipeline.positions.records.dtype}
    before = Before(
        arrays["before_keys"],
        *(as_records(arrays[f"before_{name}"], dtype) for name, dtype in dtypes.items()),
    )
    start = 0
    for (source, latest_s, vehicles), frame, frame_keys in zip(values["entries"], frames, keys, strict=True):
        amender.append(Entry(source, latest_s, frame, frame_keys, before.of(slice(start, start + vehicles))))
        start += vehicles
