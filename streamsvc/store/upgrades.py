"""Snapshots of earlier releases in today's form. Never edit a step that has been released."""

from collections.abc import Callable

import numpy as np

from streamsvc.pipeline.snapshot import Arrays, Values

_REASON_CODES = {
    "continues a trip": "continues",
    "starts a trip": "starts",
    "starts a trip after a gap": "restarts",
    "same vehicle and time": "duplicate",
    "older than its vehicle's latest sample": "out_of_order",
    "beyond the allowed delay": "too_late",
    "time is missing or absurd": "bad_time",
    "speed is missing, negative or absurd": "bad_speed",
    "acceleration, grade, altitude or mass is absurd": "bad_motion",
    "unknown class": "unknown_class",
    "too many vehicles": "no_room",
    "time is far ahead of its source's other samples": "wild_time",
}


def _from_1(values: Values, arrays: Arrays) -> None:
    """Sources get their own types and counts, and positions become a column of the vehicle table."""
    if "inlets" not in values:  # a cluster's merger
        return
    samples = {_REASON_CODES[cause]: count for cause, count in values["verdicts"].items()}
    events = values["events"] | {"gaps": samples["restarts"]}
    values["counts"] = {"samples": samples, "events": events, "notes": values["notes"]}

    clocks = values["sources"]
    inlets = {f"{inlet['source']}\n{inlet['stream']}": inlet for inlet in values["inlets"]}
    values["streams"] = [inlet | {"name": inlet["source"]} for inlet in inlets.values()]
    values["sources"] = [
        {**clock, **inlets[key], "name": inlets[key]["source"], "types": values["types"]}
        | dict(zip(("held_times", "held_frames"), inlets[key]["held"], strict=True))
        | {"diagnostics": {"samples": {}, "events": {}, "notes": []}}
        for key, clock in sorted(clocks.items(), key=lambda item: item[1]["number"])
    ]
    history = values["history"] or {"entries": [], "frames": ("", [])}
    entries = [(clocks[source]["number"], 0, *rest) for source, *rest in history["entries"]]
    values["history"] = history | {"position": 0, "entries": entries}

    for name in ("keys", "tracks", "states"):
        arrays[f"vehicles_{name}"] = arrays[name]
    if len(arrays["followed_keys"]):
        _, slots, rows = np.intersect1d(arrays["keys"], arrays["followed_keys"], return_indices=True)
        arrays["vehicles_positions"] = np.zeros(len(arrays["keys"]), arrays["followed"].dtype)
        arrays["vehicles_positions"][slots] = arrays["followed"][rows]


_STEPS: tuple[Callable[[Values, Arrays], None], ...] = (_from_1,)
SNAPSHOT_FORMAT = len(_STEPS) + 1


def upgrade(values: Values, arrays: Arrays) -> None:
    for step in _STEPS[values.get("format", 1) - 1 :]:
        step(values, arrays)
