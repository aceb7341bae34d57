"""Analysers and dynamometers. The service joins them into a bench, since that takes physics."""

from streamsvc_drivers.entry import Entry


def _is_bench(source: str, head: str) -> bool:
    return "://" not in source and source.lower().endswith(".toml")


ENTRIES = (Entry("bench", "streamsvc.lab.bench.live:BenchDriver", "bench.toml", _is_bench),)
