"""The event loop that a service needs."""

import asyncio
from collections.abc import Coroutine
from typing import Any


def run(main: Coroutine[Any, Any, None], outside_broker: bool) -> None:
    """Like `asyncio.run`, from which it differs on Windows.

    The link to an outside broker needs `add_reader`, which the default loop there lacks. The selector loop
    has it, but takes only 512 sockets, too few for the embedded broker. It also lacks asyncio's
    subprocesses, so start programs with `subprocess`.
    """
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop if outside_broker else None) as runner:
        runner.run(main)
