"""`streamsvc feed`."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamsvc.cli import console
from streamsvc.cli.options import Pace, option, with_simulator_arguments
from streamsvc.errors import StreamsvcError
from streamsvc_drivers.driver import Driver, Options


def feed(
    words: Annotated[
        list[str],
        Argument(
            metavar="SOURCE... [-- SUMO OPTIONS]",
            help="A file, a SUMO scenario or a device's address. Several are merged as one vehicle's.",
        ),
    ],
    reading: Options,
    run: Annotated[str, Option(metavar="NAME", help="The run that the samples belong to.")],
    broker: Annotated[str, Option(metavar="URL", envvar="STREAMSVC_BROKER")] = "mqtt://127.0.0.1:1883",
    name: Annotated[
        str | None, option("--source", "NAME", "Names the source, and a vehicle without an id.")
    ] = None,
    network: Annotated[
        Path | None, option("--network", "FILE", "For a new run, unless the service has one.")
    ] = None,
    vehicle_class: Annotated[
        str | None, option("--class", "NAME", "Of the source's vehicles, unless the service has --class.")
    ] = None,
    pace: Pace = None,
    spool: Annotated[
        Path | None, option("--spool", "DIR", "Where a device's samples wait for the service.")
    ] = None,
) -> None:
    from streamsvc.client import feeding
    from streamsvc.client.sender import Sender, packed_network
    from streamsvc.client.spool import SpooledSender

    console.log_to_console()
    driver, labels = _open(words, reading), {"class": vehicle_class} if vehicle_class else {}
    if feeding.is_device(driver):
        if pace:
            raise StreamsvcError("--pace is for files and simulators; a device keeps its own")
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, signal.default_int_handler)
        spooled = SpooledSender(broker, run, name or driver.name, spool, packed_network(network))
        try:
            with console.progress(driver) as progress:
                feeding.relay(driver, spooled, progress, labels)
        finally:
            spooled.disconnect()
        return _conclude(driver, run, spooled.delivered, spooled.rejected)
    if spool:
        raise StreamsvcError("--spool is for devices; files and simulators wait for the service")
    sender = Sender(broker, run, name or driver.name, feeding.stream_id(driver, labels))
    try:
        if sender.receipt.ended:
            return console.say(f"The run {run!r} already has all of {driver.source}.")
        with console.progress(driver) as progress:
            feeding.feed(driver, sender, network, pace, progress, labels)
    finally:
        sender.disconnect()
    for note in (*driver.notes, *sender.warnings()):
        console.say(note)
    _conclude(driver, run, sender.receipt.offset, sender.receipt.rejected)


def _open(words: list[str], reading: Options) -> Driver:
    from streamsvc_drivers.registry import open_driver

    sources, reading = with_simulator_arguments(words, reading)
    drivers = [open_driver(source, reading) for source in sources]
    if len(drivers) == 1:
        return drivers[0]
    from streamsvc_drivers.onboard.merge import Merged

    return Merged(drivers)


def _conclude(driver: Driver, run: str, samples: int, rejected: int) -> None:
    for why, count in (+driver.skipped).items():
        console.say(f"{count:,} rows were skipped: {why}")
    console.say(f"The run {run!r} has {samples:,} samples from {driver.source}; {rejected:,} were rejected.")
    if samples and rejected == samples:
        raise StreamsvcError(
            "every sample was rejected; the dashboard's health view has the causes. Is the class known to "
            "the service? If the run already had these vehicles, choose a new --run"
        )
