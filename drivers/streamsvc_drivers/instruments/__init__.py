"""Analysers and dynamometers. The service joins them into a bench, since that takes physics."""

from streamsvc_drivers.entry import Entry

ENTRIES = (
    Entry(
        "bench",
        "streamsvc.lab.bench.live:BenchDriver",
        "bench.toml",
        lambda source, head: "://" not in source and source.lower().endswith(".toml"),
    ),
)
