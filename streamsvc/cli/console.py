"""What commands say while they work. It goes to standard error, which leaves standard output for results."""

import itertools
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from streamsvc.errors import printable
from streamsvc_drivers.driver import Driver

PLAIN_PROGRESS_EVERY_S = 10


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def fail(cause: str) -> NoReturn:
    say(f"Error: {cause}")
    sys.exit(1)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record)).replace("\n", "\\n")


def log_to_console() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    for package in ("streamsvc", "streamsvc_drivers"):
        logging.getLogger(package).setLevel(logging.INFO)


@contextmanager
def progress(driver: Driver) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of samples just read."""
    if not sys.stderr.isatty():
        yield _plain_progress(driver)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    columns = (
        BarColumn(),
        TextColumn("{task.fields[samples]:,} samples"),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None, samples=0)

        def advance(samples: int) -> None:
            total = None if driver.progress is None else 1
            bar.update(
                task, total=total, completed=driver.progress, samples=bar.tasks[0].fields["samples"] + samples
            )

        yield advance


@contextmanager
def counting(title: str, total: int) -> Iterator[Callable[[str], None]]:
    """Gives a function to call with the name of each piece of work that is done."""
    if not sys.stderr.isatty():
        done = itertools.count(1)
        yield lambda name: say(f"{title} {next(done)} of {total}: {name}")
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda name: bar.advance(task)


def _plain_progress(driver: Driver) -> Callable[[int], None]:
    count, said_at = 0, time.monotonic()

    def advance(samples: int) -> None:
        nonlocal count, said_at
        count += samples
        if time.monotonic() - said_at > PLAIN_PROGRESS_EVERY_S:
            said_at = time.monotonic()
            say(f"{count:,} samples" + ("" if driver.progress is None else f", {driver.progress:.0%}"))

    return advance
