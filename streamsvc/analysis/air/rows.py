"""The air that one run's window rows make."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

from streamsvc.analysis.air.assessment import Assessment, assess
from streamsvc.analysis.air.emissions import hourly_emissions
from streamsvc.analysis.air.request import AirRequest, prepare
from streamsvc.analysis.compare.sources import Source
from streamsvc.errors import SettingsError, StreamsvcError
from streamsvc.network.files import read_network


def start_of(text: str) -> datetime:
    with suppress(ValueError):
        if 1900 <= (moment := datetime.fromisoformat(text)).year <= 2200:
            return moment
    raise SettingsError(f"--start: {text!r} is no date and time such as 2024-03-12T07:00")


def assess_rows(
    source: Source,
    request: AirRequest,
    *,
    network: Path | None,
    start: datetime | None,
    stated_start: datetime | None,
    repeat: bool,
) -> Assessment:
    """`network` stands in for the source's own, and `start` for what a study's hourly table states."""
    if not (roads := read_network(network) if network else source.network):
        raise StreamsvcError(f"{source.name} does not say where its segments lie; give --network")
    prepared, start = prepare(request, roads), start or stated_start
    emissions = hourly_emissions(source, prepared.hours, start, repeat, bool(prepared.canyons))
    if stated_start:
        emissions.notes.append(
            f"the hourly table has {len(emissions.loads.places):,} of the network's {len(roads):,} segments. "
            "Any that year.hourly_segments left out add nothing, and nor does traffic without emission data"
        )
    found = assess(prepared, *emissions)
    facts = {"rows": source.name, "network": network, "start": start, "repeat": repeat and "yes"}
    found.facts = {key: str(value) for key, value in facts.items() if value}
    return found
