"""The store's format, the checks before it is opened, and the way up from earlier formats."""

import sqlite3
from collections.abc import Callable
from pathlib import Path

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.snapshot import Arrays, Values

FILE_NAME = "streamsvc.sqlite"
APPLICATION_ID = 0x5354524D  # "STRM"

# MIGRATIONS[n] takes a store from format version n to n + 1. Never edit one that has been released.
MIGRATIONS = (
    """
    CREATE TABLE identity (client_id TEXT NOT NULL);
    INSERT INTO identity VALUES ('streamsvc-' || lower(hex(randomblob(6))));
    CREATE TABLE runs (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, settings TEXT NOT NULL, status TEXT NOT NULL
    );
    CREATE TABLE networks (run INTEGER PRIMARY KEY, segments BLOB NOT NULL);
    -- Cells to add up. `entry` is the last journal entry that went into them.
    CREATE TABLE panes (
        run INTEGER NOT NULL, pane INTEGER NOT NULL, entry INTEGER NOT NULL, cells BLOB NOT NULL
    );
    CREATE INDEX panes_by_time ON panes (run, pane, entry);
    -- The input since the run's snapshot.
    CREATE TABLE journal (
        run INTEGER NOT NULL, entry INTEGER NOT NULL, source TEXT NOT NULL, parcel BLOB NOT NULL,
        UNIQUE (run, entry)
    );
    CREATE TABLE snapshots (
        run INTEGER NOT NULL, part INTEGER NOT NULL, state BLOB NOT NULL, UNIQUE (run, part)
    );
    """,
    # Snapshots have their format 2. Each is upgraded when it is read.
    "ALTER TABLE journal RENAME COLUMN parcel TO payload",
)


def version_of(connection: sqlite3.Connection, path: Path) -> int:
    """0 for an empty file. Refuses anything that is not a store that this release can read."""
    try:
        application, version, tables = (
            connection.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
    except sqlite3.DatabaseError as error:
        raise StreamsvcError(f"{path} is damaged or not a streamsvc store: {error}") from error
    if application != APPLICATION_ID and (tables or version):
        raise StreamsvcError(f"{path} is another program's database, not a streamsvc store")
    if version > len(MIGRATIONS):
        raise StreamsvcError(
            f"{path} has the newer format version {version}; this streamsvc reads up to {len(MIGRATIONS)}"
        )
    return version


def migrate(connection: sqlite3.Connection, version: int) -> None:
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        stamps = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number}"
        connection.executescript(f"BEGIN; {script}; {stamps}; COMMIT")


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


# _STEPS[n - 1] takes a snapshot from format n to n + 1. Never edit one that has been released.
_STEPS: tuple[Callable[[Values, Arrays], None], ...] = (_from_1,)
SNAPSHOT_FORMAT = len(_STEPS) + 1


def upgrade(values: Values, arrays: Arrays) -> None:
    for step in _STEPS[values.get("format", 1) - 1 :]:
        step(values, arrays)
