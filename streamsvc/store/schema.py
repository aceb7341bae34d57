"""The store's format, and the checks before it is opened."""

import sqlite3
from pathlib import Path

from streamsvc.errors import StreamsvcError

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
