"""Messages that were acknowledged but could not be processed yet.

One that `waits` is replayed as soon as there is room, ahead of later ones on its topic. One that made the
service fail is set aside until the next start, or until an operator releases it.
"""

import sqlite3
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pydantic import BaseModel, Field

_OF_RUN = "(?1 IS NULL OR run_name = ?1)"


class KeptMessage(NamedTuple):
    topic: str
    payload: bytes
    id: int
    cause: str


class KeptTopic(BaseModel):
    run: str
    topic: str
    cause: str
    waits: bool = Field(description="Whether they are replayed by themselves, or only when released.")
    messages: int
    bytes: int
    since: float = Field(description="Unix time.")


def kept_topics(connection: sqlite3.Connection, run: str | None, limit: int = -1) -> list[KeptTopic]:
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'kept'").fetchone():
        return []  # no service has opened the store since an upgrade
    rows = connection.execute(
        "SELECT run_name, topic, cause, waits, count(*), sum(length(payload)), min(at) FROM kept "
        f"WHERE {_OF_RUN} GROUP BY topic, waits ORDER BY topic, waits LIMIT ?2",
        (run, limit),
    )
    return [KeptTopic(**dict(zip(KeptTopic.model_fields, row, strict=True))) for row in rows]


class Kept:
    """After a rollback, `reload` it."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute, self._execute_many = connection.execute, connection.executemany
        self.reload()

    def reload(self) -> None:
        self.count: int = self._execute("SELECT count(*) FROM kept").fetchone()[0]
        query = (
            "SELECT topic, cause FROM kept WHERE id IN (SELECT min(id) FROM kept WHERE waits GROUP BY topic)"
        )
        self.waiting: dict[str, str] = dict(self._execute(query))  # the cause, by topic

    def add(self, run: str, topic: str, payload: bytes, cause: str, waits: bool, weight: int = 0) -> None:
        """`weight` is about the bytes that it unpacks to."""
        row = (run, topic, time.time(), cause, waits, max(weight, len(payload)), payload)
        self._execute("INSERT INTO kept VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
        self.count += 1
        if waits:
            self.waiting.setdefault(topic, cause)

    def oldest(self, topic: str) -> Iterator[tuple[KeptMessage, int]]:
        """Those that wait, with their weights."""
        query = "SELECT payload, id, cause, weight FROM kept WHERE topic = ? AND waits = 1 ORDER BY id"
        for payload, number, cause, weight in self._execute(query, (topic,)):
            yield KeptMessage(topic, payload, number, cause), weight

    def set_aside(self, message: KeptMessage, cause: str) -> None:
        self._execute("UPDATE kept SET waits = 0, cause = ? WHERE id = ?", (cause, message.id))
        self._check([message.topic])

    def remove(self, messages: list[KeptMessage]) -> None:
        self._execute_many("DELETE FROM kept WHERE id = ?", [(message.id,) for message in messages])
        self.count -= len(messages)
        self._check({message.topic for message in messages})

    def release(self, run: str | None) -> int:
        """Those that were set aside wait again. Returns their number."""
        return self._changed(f"UPDATE kept SET waits = 1 WHERE NOT waits AND {_OF_RUN}", run)

    def discard(self, run: str | None) -> int:
        return self._changed(f"DELETE FROM kept WHERE {_OF_RUN}", run)

    def _changed(self, statement: str, run: str | None) -> int:
        count = self._execute(statement, (run,)).rowcount
        self.reload()
        return count

    def _check(self, topics: Iterable[str]) -> None:
        for topic in topics:
            if not self._execute("SELECT 1 FROM kept WHERE topic = ? AND waits = 1", (topic,)).fetchone():
                self.waiting.pop(topic, None)
