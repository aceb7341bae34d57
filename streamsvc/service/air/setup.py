"""From the `[air]` table to what a run keeps of it for life."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, ValidationError, field_validator

from streamsvc.errors import INPUT_ERRORS, StreamsvcError
from streamsvc.network.network import Network
from streamsvc.results.air.inputs.canyons import read_canyons
from streamsvc.results.air.inputs.weather import Station, place_of
from streamsvc.results.air.layout import Canyon, Receptors, Release
from streamsvc.results.air.site import Site
from streamsvc.service.config import Config
from streamsvc.store import definitions
from streamsvc.store.reader import Reader, unpacked_network
from streamsvc_models.errors import causes
from streamsvc_models.user_files import Section

MOST_RECEPTORS = 200  # with the canyons' own
_SOME_PLACE = {"lat_deg": 50, "lon_deg": 0}  # our assumption


class AirTable(Station, Release):
    receptors: tuple[dict[str, Any], ...] = ()
    canyons: tuple[Canyon, ...] = ()
    fresh_s: float = Field(7200, gt=0)  # our assumption: an hourly station may miss one report

    @field_validator("utc_offset_h", "wind_unit", "stamps")
    @classmethod
    def _is_not_for_files(cls, value: Any) -> None:
        if value is not None:
            raise ValueError("is for weather files; a live reading states its own time and units")


class Setup(Section):
    """It is stored with the run, so fields may only be added."""

    table: AirTable = AirTable()  # with the files' canyons and the place, and without receptors
    receptors: tuple[tuple[str, float, float, float], ...] = ()  # name, x, y and z on the network's plane
    notes: tuple[str, ...] = ()
    trouble: str = ""  # why the run has no concentrations


class RunSite(NamedTuple):
    site: Site
    setup: Setup


def table_of(config: Config) -> AirTable:
    """All that can be checked without a network. A file takes the place of the table's own list."""
    try:
        table = AirTable.model_validate(config.air or {})
    except ValidationError as error:
        raise StreamsvcError(f"air: {causes(error)}") from error
    if config.canyons:
        table = table.replaced(canyons=tuple(read_canyons(config.canyons)))
    if config.receptors and not config.receptors.is_file():
        raise StreamsvcError(f"there is no file of receptors {config.receptors}")
    if not (config.receptors or table.receptors or table.canyons):
        raise StreamsvcError("air: give receptors or canyons")
    return table


def setup_of(config: Config, network: Network) -> RunSite:
    # It imports SciPy, which a service without receptors should not wait for.
    from streamsvc.results.air.inputs.receptors import read_receptors, receptors_of

    table, receptors, notes = table_of(config), None, list[str]()
    if config.receptors:
        receptors, notes = read_receptors(config.receptors, network)
    elif table.receptors:
        receptors, notes = receptors_of(table.receptors, network)
    rows = (
        tuple(zip(receptors.names, *(each.tolist() for each in receptors[1:]), strict=True))
        if receptors
        else ()
    )
    _check_count(len(rows) + 2 * len(table.canyons))
    place = place_of(network) | table.model_dump(include={"lat_deg", "lon_deg"}, exclude_none=True)
    if len(place) < 2:
        raise StreamsvcError(
            "air: the network is not placed on the earth, so give lat_deg and lon_deg for the sun"
        )
    table = table.replaced(receptors=(), **place)
    site, setup = _run_site(Setup(table=table, receptors=rows), network)
    _check_count(len(site.receptors.names))
    if len(on_roads := np.flatnonzero(site.road_distance_m < 0)):
        name = site.receptors.names[on_roads[0]]
        notes.append(f"receptors on a carriageway, such as {name!r}, stand for no pavement or house")
    return RunSite(site, setup.replaced(notes=tuple(notes)))


def _check_count(count: int) -> None:
    if count > MOST_RECEPTORS:
        raise StreamsvcError(
            f"air: {count:,} receptors, with the canyons' own, are more than the {MOST_RECEPTORS} "
            "of a live run; `streamsvc air` takes more"
        )


def keep_setup(store: Reader, run: int, config: Config) -> None:
    """For a new run. Where the receptors do not fit its network, it goes on without them."""
    if not config.has_air:
        return
    try:
        if not (network := store.network(run)):
            raise StreamsvcError(
                "the run has no network; give --network to serve, or to the run's first feed"
            )
        setup = setup_of(config, network).setup
    except INPUT_ERRORS as error:
        setup = Setup(trouble=f"no concentrations: {error}")
    store.definitions(run)[definitions.AIR] = setup.model_dump_json().encode()


def stored_setup(store: Reader, run: int) -> Setup | None:
    body = store.definitions(run).get(definitions.AIR)
    return _parsed(body) if body else None


def trouble_of(store: Reader, run: int) -> str:
    """Why the run has no concentrations, or "" if it has."""
    setup = stored_setup(store, run)
    return setup.trouble if setup else "no concentrations: the run began without receptors"


def stored_site(store: Reader, run: int) -> RunSite:
    if trouble := trouble_of(store, run):
        raise StreamsvcError(trouble)
    return _shared_site(store.definitions(run).get(definitions.AIR), store.packed_network(run))


def any_site(store: Reader, run: int) -> RunSite:
    """That of a run without receptors has only its roads."""
    if not trouble_of(store, run):
        return stored_site(store, run)
    if not (packed_network := store.packed_network(run)):
        raise StreamsvcError("concentrations need a network; give --network to serve, or to the first feed")
    return _bare_site(packed_network)


@lru_cache(maxsize=2)
def _bare_site(packed_network: bytes) -> RunSite:
    network = unpacked_network(packed_network)
    place = place_of(network)
    notes = [f"the network is not placed on the earth, so the sun is that of {_SOME_PLACE['lat_deg']}° north"]
    table = AirTable.model_validate(place or _SOME_PLACE)
    return _run_site(Setup(table=table, notes=() if place else tuple(notes)), network)


@lru_cache(maxsize=16)
def _parsed(body: bytes) -> Setup:
    return Setup.model_validate_json(body)


@lru_cache(maxsize=4)
def _shared_site(body: bytes, packed_network: bytes) -> RunSite:
    return _run_site(_parsed(body), unpacked_network(packed_network))


def _run_site(setup: Setup, network: Network) -> RunSite:
    receptors = None
    if setup.receptors:
        names, *metres = zip(*setup.receptors, strict=True)
        receptors = Receptors(list(names), *(np.array(each, float) for each in metres))
    return RunSite(Site(network, receptors, setup.table.canyons, setup.table), setup)
