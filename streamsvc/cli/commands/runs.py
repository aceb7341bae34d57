"""`streamsvc runs`."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from streamsvc.cli import console
from streamsvc.cli.options import DEFAULT_STORE, StoreFolder, option, output_option
from streamsvc.cli.stores import Folder, Remote
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import replacing
from streamsvc.store import schema

app = Typer(rich_markup_mode=None)

Service = Annotated[
    str | None, option("--service", "URL", "Ask the service with this dashboard, instead of --data.")
]
Run = Annotated[str, Argument(metavar="RUN", help="The run's name.")]
AnyRun = Annotated[str | None, Argument(metavar="[RUN]", help="Default: all runs.", show_default=False)]


def _store(data: Path, service: str | None) -> Folder | Remote:
    return Remote(service) if service else Folder(data)


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(console.printable("  ".join(map(str.ljust, row, widths)).rstrip()))


def _local_time(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_s))


@app.command("list")
def list_runs(data: StoreFolder = DEFAULT_STORE, service: Service = None) -> None:
    """List the runs, oldest first."""
    rows = [
        (
            run["name"],
            run["state"],
            _local_time(run["updated_at"]),
            f"{run['source_count']:,}",
            f"{run['samples'].get('accepted', 0):,}",
            f"{run['totals'].get('distance_km') or 0:,.1f}",
        )
        for run in _store(data, service).runs()
    ]
    _print_table([("Run", "State", "Changed", "Sources", "Samples", "km"), *rows])


@app.command()
def delete(
    run: Run,
    data: StoreFolder = DEFAULT_STORE,
    service: Service = None,
    force: Annotated[bool, Option("--force", help="Even if it is live.")] = False,
) -> None:
    """Delete a run for good, with its results and the messages kept for it."""
    _store(data, service).delete(run, force)
    console.say(f"Deleted the run {run!r}")


@app.command()
def backup(
    output: Annotated[Path, output_option("A folder without a store. It then serves as --data.", "DIR")],
    run: AnyRun = None,
    data: StoreFolder = DEFAULT_STORE,
    service: Service = None,
) -> None:
    """Copy the store, or one run. The service may be running."""
    if any(output.glob(f"{schema.FILE_NAME}*")):
        raise StreamsvcError(f"{output} holds a store already; choose another folder")
    with replacing(output / schema.FILE_NAME) as file:
        _store(data, service).back_up(run, file)
    console.say(f"Wrote {output / schema.FILE_NAME}")


@app.command()
def kept(run: AnyRun = None, data: StoreFolder = DEFAULT_STORE, service: Service = None) -> None:
    """List the messages that are stored but could not be processed yet."""
    rows = [
        (
            each.topic,
            f"{each.messages:,}",
            _local_time(each.since),
            "waiting" if each.waits else "set aside",
            each.cause,
        )
        for each in _store(data, service).kept(run)
    ]
    _print_table(
        [("Topic", "Messages", "Since", "State", "Cause"), *rows] if rows else [("No message is kept.",)]
    )


@app.command()
def release(run: AnyRun = None, data: StoreFolder = DEFAULT_STORE, service: Service = None) -> None:
    """Try again the messages that were set aside, and the runs that could not go on."""
    console.say(f"Released {_store(data, service).release(run):,} messages; those that wait need no release")


@app.command()
def discard(run: Run, data: StoreFolder = DEFAULT_STORE, service: Service = None) -> None:
    """Delete the messages that are kept for a run, unprocessed."""
    console.say(f"Discarded {_store(data, service).discard(run):,} messages")
