"""The command line. Only the command that is asked for is imported, so that `--help` is quick."""

import atexit
import gc
import importlib
import io
import os
import re
import signal
import sys
from contextlib import suppress
from typing import Annotated, Any

import typer
from typer.core import TyperGroup
from typer.main import get_command

from streamsvc.cli.console import fail
from streamsvc.errors import INPUT_ERRORS
from streamsvc.results.files import remove_drafts

# Each is a module of `commands`, with a function of that name or else an `app` of subcommands.
COMMANDS = {
    "air": "Compute concentrations beside the roads, and judge them by the limit values.",
    "calibrate": "Make a vehicle file from measured drives, a data sheet or an engine map.",
    "classes": "List the built-in vehicle classes and fleets, describe one, or write it out.",
    "compare": "Show what a scenario changes against a baseline.",
    "demo": "Run SUMO on a Berlin motorway junction, with the service and its dashboard.",
    "drivers": "List the kinds of source that `run` and `feed` read, with an example of each.",
    "explain": "Show how one sample comes by its rates: powers, gear, operating point, map and corrections.",
    "export": "Write a stored run's windows, as `run` would have. The service may be running.",
    "factors": "Emission factors from aggregate models: by speed, traffic situation, cold start and more.",
    "feed": "Send a source's samples to a running service, each exactly once. Ctrl-C ends a device's feed.",
    "run": "Compute the emissions of a file or a simulation, from start to end.",
    "runs": "List, back up and delete a store's runs, and see to the messages that it has kept aside.",
    "serve": "Take samples over MQTT, and publish rolling emissions, metrics and a dashboard.",
    "study": "Run a baseline and its variants over several seeds, and report what changes, also for a year.",
    "testbench": "Record a test bench, and evaluate its tests.",
}


class _LoadedOnDemand(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, listed, rest = super().resolve_command(ctx, args)
        ctx.meta["words"] = " ".join(rest)
        return name, _loaded(name) if name else listed, rest

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            for flag in error.param.opts if error.param else ():
                if number := re.search(rf"{re.escape(flag)}[ =](-?[\d.]+,\d\S*)", ctx.meta.get("words", "")):
                    error.message = f"{number[1]} has a comma, but a number takes only a decimal point"
            raise


def _loaded(name: str) -> Any:
    from streamsvc.cli.options import with_groups

    module = importlib.import_module(f"streamsvc.cli.commands.{name}")
    parent = typer.Typer(add_completion=False, rich_markup_mode=None)
    if hasattr(module, "app"):
        parent.add_typer(module.app, name=name, help=COMMANDS[name], no_args_is_help=True)
        return get_command(parent).commands[name]  # type: ignore[attr-defined]
    parent.command(name, help=COMMANDS[name])(with_groups(getattr(module, name)))
    return get_command(parent)


app = typer.Typer(
    cls=_LoadedOnDemand, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for name, summary in COMMANDS.items():
    app.command(name, help=summary)(lambda: None)  # only for the list in the help


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"streamsvc {version('streamsvc')}")
        raise typer.Exit


@app.callback()
def _streamsvc(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Emissions per road segment from traffic simulators and vehicle instruments."""


def _end_without_drafts(number: int, frame: object) -> None:
    """Ends at once, as the signal would have. Unwinding could wait for ever on a pipe or a device."""
    remove_drafts()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process is deaf to that


def main() -> None:
    for number in (signal.SIGTERM, getattr(signal, "SIGHUP", None)):
        if number and signal.getsignal(number) == signal.SIG_DFL:  # nohup ignores SIGHUP
            signal.signal(number, _end_without_drafts)
    # Our arrays are small for BLAS, whose idle threads would take a core from the pipeline.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # the default spends a tenth of start-up on objects that all stay
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name such as Türkiye must not stop a report
    try:
        app(prog_name="streamsvc")
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except INPUT_ERRORS as error:
        fail(str(error))
    finally:
        gc.freeze()  # nor need they be collected at exit


def program() -> None:
    """`main` for a process that does nothing else. After a good `run` it frees no objects, which is slow."""
    is_done = False

    @atexit.register  # first, so that it is called after all others
    def leave() -> None:
        if is_done:
            with suppress(OSError, ValueError, AttributeError):  # the usual way out tells of a lost output
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)

    try:
        main()
    except SystemExit as end:
        is_done = not end.code and sys.argv[1:2] == ["run"]
        raise
