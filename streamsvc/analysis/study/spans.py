"""The time that runs count. A plain table does not tell how long its roads were empty."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.emissions import Summary
from streamsvc.analysis.study.sources import Source, TrajectoryFile

SAME_LENGTH = 0.01  # our assumption: less moves a total by less than a study can show


def counted(case: Case, summaries: Sequence[Summary]) -> list[Summary]:
    """Files that do not tell their simulated time share that of their list, if they share a clock."""
    begins_s, ends_s = [each.begin_s for each in summaries], [each.end_s for each in summaries]
    common = {"begin_s": min(begins_s), "end_s": max(ends_s)} if max(begins_s) < min(ends_s) else {}
    return [
        replace(
            each,
            traffic=replace(each.traffic, unfinished=_unfinished(source, each)),
            **(common if _is_plain(source) else {}),
        )
        for source, each in zip(case.sources, summaries, strict=True)
    ]


def _is_plain(source: Source) -> bool:
    return isinstance(source, TrajectoryFile) and not source.tells_time


def _unfinished(source: Source, summary: Summary) -> int:
    """The vehicles of a file's last sample may have arrived since. Several hardly do so at once."""
    count = summary.traffic.unfinished
    if not isinstance(source, TrajectoryFile) or (count > 1 and not source.tells_time):
        return count
    knows_end = source.tells_time or source.end_s is not None
    return count if knows_end and summary.end_s - summary.samples_end_s < summary.step_s / 2 else 0


def doubts(case: Case, summaries: Sequence[Summary], has_year: bool) -> Iterator[str]:
    """Of counted runs. Those that last until their last trip has ended may differ in length."""
    runs = list(zip(case.sources, summaries, strict=True))
    lengths_s = [each.end_s - each.begin_s for each in summaries]
    slack_s = SAME_LENGTH * max(lengths_s)
    if max(lengths_s) - min(lengths_s) > slack_s and any(each.traffic.unfinished > 1 for each in summaries):
        short, long = (case.sources[lengths_s.index(pick(lengths_s))].label for pick in (min, max))
        yield (
            f"The runs of {case.label} are of unequal length: {short} counts {min(lengths_s):,.0f} s and "
            f"{long} {max(lengths_s):,.0f} s, so their totals are not alike. End them at the same time."
        )
    if not (plain := [run for run in runs if _is_plain(run[0])]):
        return
    early = [(source, each) for source, each in plain if each.end_s - each.samples_end_s > slack_s]
    source, first = plain[0]
    assert isinstance(source, TrajectoryFile)
    if cut := [(source, each) for source, each in early if each.traffic.unfinished > 1]:
        source, first = cut[0]
        yield (
            f"The runs of {case.label} do not all reach their end at {first.end_s:,.0f} s: {source.label} "
            f"stops at {first.samples_end_s:,.0f} s with {first.traffic.unfinished:,} vehicles on the road, "
            "so its totals and rates are too low. Give the whole file, or an earlier end_s."
        )
    elif source.end_s is None and (early or (has_year and not first.traffic.unfinished)):
        yield (
            f"The files of {case.label} do not tell when their simulation ended, so they count until the "
            f"latest sample, at {max(each.end_s for each in summaries):,.0f} s. If it went on with empty "
            f"roads, the rates per hour{' and the year' * has_year} are too high. Give its end as end_s."
        )
