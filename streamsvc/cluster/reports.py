"""What a shard tells the service."""

from typing import Any

import msgspec


class RunReport(msgspec.Struct):
    name: str
    settings: dict[str, Any]
    revision: int
    status: str  # a RunStatus as JSON
    network: bytes | None
    panes: list[tuple[int, int, bytes]]  # journal entry, pane and subtotals: all that is not yet confirmed


class Report(msgspec.Struct):
    shard: int
    runs: list[RunReport]
    receipts: list[tuple[str, bytes]]  # with their topics; the runs hold all that they confirm
    refusals: list[tuple[str, str]]
    received: int
    kernel_s: float
    trouble: str
    lag_s: float

    def has_news(self) -> bool:
        return bool(self.runs or self.receipts or self.refusals or self.received)


# By run: the revision of its status and the last journal entry whose subtotals the service has stored.
Confirmation = dict[str, tuple[int, int]]


def confirmation_of(report: Report) -> Confirmation:
    return {run.name: (run.revision, run.panes[-1][0] if run.panes else 0) for run in report.runs}
