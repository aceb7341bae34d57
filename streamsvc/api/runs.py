"""The Python interface: samples in, an Arrow table out."""

import os
from typing import Any, Unpack

import pyarrow as pa

from streamsvc.analysis.crosscheck import open_window_check
from streamsvc.analysis.offline import Sinks, process
from streamsvc.api.boundary import public, warn, warn_of
from streamsvc.api.keywords import Keywords, options_of, settings_of
from streamsvc.api.results import annotated
from streamsvc_drivers.memory import InMemory
from streamsvc_drivers.registry import open_driver


@public({"--cross-check-class": "cross_check_class="})
def windows(
    samples: Any,
    *,
    by_category: bool = False,
    cross_check: str | None = None,
    cross_check_class: str | None = None,
    **settings: Unpack[Keywords],
) -> pa.Table:
    """Emissions per segment and window, as `streamsvc run -o` writes them.

    `samples` is a data frame, an Arrow table, a mapping of column names to arrays, or a file's path.
    `settings` are those of the manual, such as `vehicle_class`, `network` and `window_s`,
    and also `speed_column`, `speed_unit` and the other options for reading a table.
    `cross_check` names an aggregate model, whose results are added as `aggregate_*` columns.
    Bad input raises ValueError. Samples that do not count are reported as a warning.
    """
    tables: list[pa.Table] = []
    check = open_window_check(cross_check, cross_check_class)
    sinks = Sinks(windows=tables.append, by_category=by_category, cross_check=check)
    return _process(samples, settings, sinks, tables)


@public()
def rates(samples: Any, **settings: Unpack[Keywords]) -> pa.Table:
    """A row for each sample, in input order, as `streamsvc run --per-sample` writes them.

    The arguments are those of `windows`.
    """
    tables: list[pa.Table] = []
    return _process(samples, settings, Sinks(samples=tables.append), tables)


def _process(samples: Any, keywords: Keywords, sinks: Sinks, tables: list[pa.Table]) -> pa.Table:
    options, others = options_of(keywords)
    settings, fleet = settings_of(others)
    if isinstance(samples, str | os.PathLike):
        driver = open_driver(os.fspath(samples), options)
    else:
        driver = InMemory(samples, options)
    outcome = process(driver, settings, sinks, fleet)
    outcome.refuse_if_unsound(settings.strict)
    said = warn_of(outcome.diagnostics, outcome.warnings())
    said += warn(sinks.cross_check.remarks() if sinks.cross_check else [])
    return annotated(pa.concat_tables(tables), said, outcome.diagnostics.tally)
