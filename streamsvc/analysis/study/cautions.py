"""What a reader must know before quoting a study: where its runs are unsound, or not alike."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import TypeVar

from streamsvc.analysis.study import spans
from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.emissions import Summary
from streamsvc.analysis.study.file import BASELINE
from streamsvc.analysis.study.trajectories import STUCK_S

# Our assumptions: of the trips. Less moves a total by less than a study can show.
NOTABLE_SHARE = 0.01
NOTABLE_JAMS = 0.002  # each teleported or stuck vehicle stands for a jam that held up many more

# By the field of `Traffic`: the words that follow its count, the share that matters, and the consequence.
_LOSSES = {
    "unfinished": ("trips are unfinished at the end", NOTABLE_SHARE, "the rest of their way is not counted"),
    "never_inserted": ("vehicles never found room to depart", NOTABLE_SHARE, "they are not counted"),
    "teleports": ("vehicles were teleported", NOTABLE_JAMS, "the jams would have lasted longer"),
}

_COUNT = re.compile(r"(?<![\w.-])\d[\d,]*(?:\.\d+)?")

T = TypeVar("T")
Results = Mapping[Case, Sequence[Summary]]


def mean_count(summaries: Sequence[Summary], name: str) -> float | None:
    counts = [getattr(each.traffic, name) for each in summaries]
    return None if None in counts else fmean(counts)


def duration_s(summaries: Sequence[Summary]) -> float:
    return fmean(each.end_s - each.begin_s for each in summaries)


def beside_baseline(results: Results) -> Iterator[tuple[Case, Case]]:
    """Each case with the baseline's of its period."""
    baselines = {case.period: case for case in results if case.variant == BASELINE}
    return ((case, baselines[case.period]) for case in results)


def by_variant(found: Iterable[tuple[Case, T]]) -> dict[str, list[T]]:
    grouped = defaultdict[str, list[T]](list)
    for case, each in found:
        grouped[case.variant].append(each)
    return grouped


def on_traffic(results: Results, has_year: bool) -> Iterator[str]:
    """A variant that reuses the baseline's traffic has nothing of its own to say."""
    pairs = [
        (case, baseline)
        for case, baseline in beside_baseline(results)
        if case is baseline or case.sources != baseline.sources
    ]
    for case, baseline in pairs:
        yield from _gridlock(case, results[case])
        yield from spans.doubts(case, results[case], has_year)
        yield from _other_length(case, results[case], results[baseline])
    for periods in by_variant((pair[0], pair) for pair in pairs).values():
        for name in _LOSSES:
            yield from _losses(name, periods, results)


def _gridlock(case: Case, summaries: Sequence[Summary]) -> Iterator[str]:
    runs = (each.traffic for each in summaries)
    if stuck := [run.stuck for run in runs if run.stuck > NOTABLE_JAMS * run.trips]:
        yield (
            f"Gridlock in {case.label}: in {len(stuck)} of {len(summaries)} seeds, up to {max(stuck):,} "
            f"vehicles stood for {STUCK_S / 60:.0f} minutes or more with the engine on. "
            "Look at those runs before you trust their emissions."
        )


def _losses(name: str, periods: Sequence[tuple[Case, Case]], results: Results) -> Iterator[str]:
    """What differs from the baseline takes one line for all periods of a variant."""
    words, notable_share, consequence = _LOSSES[name]
    counts, distances = list[str](), []
    for case, baseline in periods:
        count, before = (mean_count(results[each], name) for each in (case, baseline))
        if count is None:
            continue
        trips = fmean(each.traffic.trips for each in results[case])
        when = f" ({case.period})" * bool(case.period)
        if before is not None and abs(count - before) > max(notable_share * trips, name == "unfinished"):
            counts.append(
                f"{_number(count)} against {_number(before)}{when}"
                if counts
                else f"{_number(count)} {words}, beside {_number(trips)} trips, "
                f"against {_number(before)} in the baseline{when}"
            )
            after_km, before_km = (sum(run.distance_km for run in results[each]) for each in (case, baseline))
            distances.append(f"{(after_km - before_km) / (before_km or 1):+z.1%}{when}")
        elif name != "unfinished" and count > notable_share * trips:  # any run with an end cuts trips short
            found = f"on average {_number(count)} {words}, beside {_number(trips)} trips"
            yield f"In {case.label}, {found}; {consequence}."
    if counts:
        # In steady traffic, the trips that were under way after the warm-up make up for the unfinished.
        effect = (
            f"That moves the totals only as far as the distance driven differs: by {', '.join(distances)}"
            if name == "unfinished"
            else "A part of the change in emissions may be due to that"
        )
        yield (
            f"The traffic of {periods[0][0].variant} differs from the baseline's: on average "
            f"{'; '.join(counts)}. {consequence.capitalize()}. {effect}."
        )


def _other_length(case: Case, summaries: Sequence[Summary], baseline: Sequence[Summary]) -> Iterator[str]:
    """Runs that last until their last trip has ended may differ in length."""
    after_s, before_s = duration_s(summaries), duration_s(baseline)
    is_cut = any(each.traffic.unfinished > 1 for each in (*summaries, *baseline))
    if is_cut and abs(after_s - before_s) > spans.SAME_LENGTH * before_s:
        yield (
            f"The runs of {case.label} count {after_s:,.0f} s and the baseline's {before_s:,.0f} s, "
            "so their totals are not alike. End them at the same time."
        )


def _number(mean: float) -> str:
    return f"{mean:,.0f}" if mean >= 10 else f"{round(mean, 1):g}"


def gathered(said: Iterable[tuple[str, Sequence[str]]], variants: Sequence[str]) -> list[str]:
    """From variants with what a run of theirs said. Where only counts differ, the largest stay."""
    alike = defaultdict[tuple[str, str, int], set[str]](set)
    for variant, texts in said:
        forms = [_COUNT.sub("#", text) for text in texts]
        for place, (text, form) in enumerate(zip(texts, forms, strict=True)):
            alike[variant, form, forms[:place].count(form)].add(text)
    sayers = defaultdict[str, list[str]](list)
    for (variant, *_), wordings in alike.items():
        sayers[max(wordings, key=_counts_in) + " (the most of any run)" * (len(wordings) > 1)].append(variant)
    return [
        f"{'All variants' if len(names) == len(variants) > 1 else ', '.join(names)}: {text}."
        for text, names in sayers.items()
    ]


def _counts_in(text: str) -> tuple[list[float], str]:
    return [float(count.replace(",", "")) for count in _COUNT.findall(text)], text
