"""What a reader must know before quoting a study: where its runs are unsound, or not alike."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean

from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.emissions import Summary
from streamsvc.analysis.study.file import BASELINE
from streamsvc.analysis.study.trajectories import STUCK_S
from streamsvc_models.fleet.mix import DEFAULT_NAME, DEFAULT_NOTE

# Our assumptions: of the trips or the time. Less moves a total by less than a study can show.
NOTABLE_SHARE = 0.01
NOTABLE_JAMS = 0.002  # each teleported or stuck vehicle stands for a jam that held up many more

# By the field of `Traffic`: the words that follow its count, the share that matters, and the consequence.
_LOSSES = {
    "unfinished": ("trips are unfinished at the end", NOTABLE_SHARE, "the rest of their way is not counted"),
    "never_inserted": ("vehicles never found room to depart", NOTABLE_SHARE, "they are not counted"),
    "teleports": ("vehicles were teleported", NOTABLE_JAMS, "the jams would have lasted longer"),
}

_COUNT = re.compile(r"(?<![\w.-])\d[\d,]*(?:\.\d+)?")

Results = Mapping[Case, Sequence[Summary]]


def mean_count(summaries: Sequence[Summary], name: str) -> float | None:
    counts = [getattr(each.traffic, name) for each in summaries]
    return None if None in counts else fmean(counts)


def duration_s(summaries: Sequence[Summary]) -> float:
    return fmean(each.end_s - each.begin_s for each in summaries)


def on_traffic(results: Results) -> Iterator[str]:
    """A variant that reuses the baseline's traffic has nothing of its own to say."""
    baselines = {case.period: case for case in results if case.variant == BASELINE}
    for case, summaries in results.items():
        baseline = baselines[case.period]
        if case is baseline or case.sources != baseline.sources:
            yield from _gridlock(case, summaries)
            yield from _losses(case, summaries, results[baseline])
            yield from _other_length(case, summaries, results[baseline])


def _gridlock(case: Case, summaries: Sequence[Summary]) -> Iterator[str]:
    runs = (each.traffic for each in summaries)
    if stuck := [run.stuck for run in runs if run.stuck > NOTABLE_JAMS * run.trips]:
        yield (
            f"Gridlock in {case.label}: in {len(stuck)} of {len(summaries)} seeds, up to {max(stuck):,} "
            f"vehicles stood for {STUCK_S / 60:.0f} minutes or more with the engine on. "
            "Look at those runs before you trust their emissions."
        )


def _losses(case: Case, summaries: Sequence[Summary], baseline: Sequence[Summary]) -> Iterator[str]:
    trips = fmean(each.traffic.trips for each in summaries)
    for name, (words, notable_share, consequence) in _LOSSES.items():
        count, before = mean_count(summaries, name), mean_count(baseline, name)
        if count is None:
            continue
        found = f"on average {_number(count)} {words}, beside {_number(trips)} trips"
        if before is not None and abs(count - before) > max(notable_share * trips, name == "unfinished"):
            yield (
                f"The traffic of {case.label} differs from the baseline's: {found}, against "
                f"{_number(before)} in the baseline. The change in emissions is partly due to that: "
                f"{consequence}."
            )
        elif name != "unfinished" and count > notable_share * trips:  # any run with an end cuts trips short
            yield f"In {case.label}, {found}; {consequence}."


def _other_length(case: Case, summaries: Sequence[Summary], baseline: Sequence[Summary]) -> Iterator[str]:
    """Runs that last until their last trip has ended may differ in length."""
    after_s, before_s = duration_s(summaries), duration_s(baseline)
    is_cut = any(each.traffic.unfinished > 1 for each in (*summaries, *baseline))
    if is_cut and abs(after_s - before_s) > NOTABLE_SHARE * before_s:
        yield (
            f"The runs of {case.label} count {after_s:,.0f} s and the baseline's {before_s:,.0f} s, "
            "so their totals are not alike. End them at the same time."
        )


def _number(mean: float) -> str:
    return f"{mean:,.0f}" if mean >= 10 else f"{round(mean, 1):g}"


def on_fleets(results: Results) -> Iterator[str]:
    """A variant's fleet takes the place of the baseline's, and is easily mistaken for a change to it."""
    by_default = {case.variant: None for case, each in results.items() if DEFAULT_NOTE in each[0].notes}
    for variant in () if BASELINE in by_default else by_default:
        yield (
            f"In {variant}, the vehicles that its fleet file leaves out are of the default fleet "
            f"{DEFAULT_NAME}, not of the baseline's, and that is part of its change. To start from a "
            'national fleet, give the file a first line such as base = "DE-2024".'
        )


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
