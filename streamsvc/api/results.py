"""What comes with a result's table. It is kept in the schema's metadata, so the table stays plain Arrow."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.trust import Shares, shares


def annotated(table: pa.Table, notes: Iterable[str], tally: Mapping[str, int] | None = None) -> pa.Table:
    """With its notes, as `warn` returns them, and with the trust figures of a run's tally."""
    added = {b"notes": json.dumps(list(notes))}
    if tally is not None:
        added[b"trust"] = json.dumps(shares(tally))
    return table.replace_schema_metadata({**(table.schema.metadata or {}), **added})


def trust(result: pa.Table) -> Shares:
    """How far to trust a table from `windows` or `rates`, as in `trust(table)["repaired"]["co2"]`.

    These are the shares, from 0 to 1, of its `distance` and of its `co2` that were `repaired`,
    `reconstructed`, `unplaced`, `capped`, given a `guessed_class`, or `lost` in gaps.
    """
    return _stored(result, b"trust")


def notes(result: pa.Table) -> list[str]:
    """All that was warned of when a result was computed."""
    return _stored(result, b"notes")


def _stored(result: pa.Table, key: bytes) -> Any:
    if not (isinstance(result, pa.Table) and (stored := (result.schema.metadata or {}).get(key))):
        raise StreamsvcError("this is not the Arrow table that streamsvc.windows or streamsvc.rates gave")
    return json.loads(stored)
