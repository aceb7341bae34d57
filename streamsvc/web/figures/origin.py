"""What a run's totals rest on: its trust figures and its fleet."""

from pathlib import PurePath
from typing import Any

from streamsvc.pipeline import trust
from streamsvc.pipeline.diagnostics import MOST_NOTES
from streamsvc.store.reader import Reader, StoredRun
from streamsvc_models.fleet.resolved import ResolvedFleet


def trust_of(run: StoredRun) -> list[dict[str, Any]] | None:
    """The figures that are not zero. Release 0.1.0 kept none."""
    if not run.status.trust:
        return None
    warnings = trust.warnings(run.status.tally)
    return [
        {"name": name, **shares, "warning": warnings.get(name)}
        for name, shares in run.status.trust.items()
        if any(shares.values())
    ]


def fleet_of(store: Reader, run: StoredRun) -> list[str]:
    """In sentences. A fleet is named as a source only if vehicles were drawn from it, as its note tells."""
    if vehicle_class := run.settings.get("vehicle_class"):
        return [f"every vehicle is of the class {PurePath(vehicle_class).name}"]
    if not (documents := store.definitions(run.id)).get("fleet"):
        return ["the release that stored this run did not keep its fleet"]
    fleet, given = ResolvedFleet(documents, None, None), PurePath(run.settings.get("fleet") or "")
    notes = [note for note in (fleet.file.note, fleet.shares.note) if note and note in run.status.notes]
    if given.suffix:
        return [f"the fleet file is {given.name}", *notes]
    if len(run.status.notes) >= MOST_NOTES:  # the fleet's may have found no room
        return [fleet.shares.note]
    return notes or ["the samples or their vehicle types name their own classes"]
