"""Emissions per road segment from vehicle motion.

The public Python interface is `__all__` here and in the modules `air`, `factors`, `plot`, `testbench` and
`vehicles`. Everything else, also in `streamsvc_drivers` and `streamsvc_models`, is internal unless the
manual names it.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamsvc import air as air
    from streamsvc import factors as factors
    from streamsvc import plot as plot
    from streamsvc import testbench as testbench
    from streamsvc import vehicles as vehicles
    from streamsvc.analysis.reports.summary import Summary
    from streamsvc.api.comparisons import Comparison, compare
    from streamsvc.api.geometry import with_geometry
    from streamsvc.api.publisher import Publisher
    from streamsvc.api.results import notes, summary, trust
    from streamsvc.api.runs import grid, rates, trips, windows
    from streamsvc.api.step import Step
    from streamsvc.api.stepper import Stepper
    from streamsvc.api.store import Store, open_store
    from streamsvc.api.studies import Study, study
    from streamsvc.api.sums import totals
    from streamsvc.errors import (
        SettingsError,
        SourceError,
        StreamsvcError,
        StreamsvcWarning,
        TrustError,
        TrustWarning,
        VehicleError,
    )

__all__ = [
    "Comparison",
    "Publisher",
    "SettingsError",
    "SourceError",
    "Step",
    "Stepper",
    "Store",
    "StreamsvcError",
    "StreamsvcWarning",
    "Study",
    "Summary",
    "TrustError",
    "TrustWarning",
    "VehicleError",
    "compare",
    "grid",
    "notes",
    "open_store",
    "rates",
    "study",
    "summary",
    "totals",
    "trips",
    "trust",
    "windows",
    "with_geometry",
]

# Imported on first use: a publisher has no need of the kernels, and `--help` needs neither.
_MODULES = (
    "air",
    "factors",
    "plot",
    "testbench",
    "vehicles",
)
_NAMES = {
    "analysis.reports.summary": "Summary",
    "api.comparisons": "Comparison compare",
    "api.geometry": "with_geometry",
    "api.results": "notes summary trust",
    "api.runs": "grid rates trips windows",
    "api.store": "Store open_store",
    "api.studies": "Study study",
    "api.sums": "totals",
    "api.publisher": "Publisher",
    "api.step": "Step",
    "api.stepper": "Stepper",
    "errors": "StreamsvcError SettingsError SourceError TrustError VehicleError "
    "StreamsvcWarning TrustWarning",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f"streamsvc.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'streamsvc' has no attribute '{name}'")
        return getattr(importlib.import_module(f"streamsvc.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, *_MODULES]
