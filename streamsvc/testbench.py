"""The evaluations of `streamsvc testbench`, from files or from tables in memory.

A table is a pandas or Polars data frame, an Arrow table or a mapping of columns. It is screened as its file
would be, and gives the same result. See docs/guides/testbench.md.
"""

from streamsvc.api.bench.chassis import bags, conformity, declared, trace
from streamsvc.api.bench.engine import carbon_flow, cycle, engine, equivalence, regeneration, validate
from streamsvc.api.bench.result import Evaluation
from streamsvc.api.bench.road import example, masses, rde, trip

__all__ = [
    "Evaluation",
    "bags",
    "carbon_flow",
    "conformity",
    "cycle",
    "declared",
    "engine",
    "equivalence",
    "example",
    "masses",
    "rde",
    "regeneration",
    "trace",
    "trip",
    "validate",
]
