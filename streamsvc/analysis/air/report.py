"""The report: the verdicts first, then how near they are, where, why, and from what."""

from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import version
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.air import pictures, wording
from streamsvc.analysis.air.assessment import Assessment
from streamsvc.analysis.air.shares import BACKGROUND, ROAD
from streamsvc.analysis.air.verdicts import ERROR_FACTOR, FAILS, MEETS, NOT_ASSESSED
from streamsvc.analysis.air.wording import CLOSE, LISTED, Assessments, Sentence
from streamsvc.analysis.reports.page import (
    Html,
    badge,
    fact_list,
    figure_table,
    paragraph,
    section,
    side_by_side,
    table,
    tag,
    verdict,
    write_page,
)
from streamsvc.results.air.layout import Canyon
from streamsvc_models.air.limits import LIMITS, POLLUTANTS, STANDARDS, Limit

DETAILED, STREETS = 3, 5  # receptors with tables of their own, and the streets in one
_SCREENING = (
    "This is a screening result: it shows where to look closer, and does not replace measurements or a model "
    "that an authority prescribes. In a measured street canyon, the truth was "
    f"{ERROR_FACTOR:g} times what the model gave for the street's own NOx. The error shown here therefore "
    f"divides and multiplies what the roads add by {ERROR_FACTOR:g}, and a verdict is {CLOSE} if the limit "
    "lies in that range. The errors of the background, the traffic and the fleet come on top. The model of "
    "open roads agrees with AERMOD, but was not compared with measurements."
)
_KEY = "The WHO's values are guidelines, and not law. † is not confirmed from a source."
_BOXES = {
    FAILS: ("Does not meet a limit", False),
    CLOSE: (CLOSE.capitalize(), None),
    NOT_ASSESSED: ("No verdict", None),
    MEETS: ("Meets the annual limit of 2030 at these places", True),
}


def write_report(path: Path, assessments: Assessments) -> None:
    first = next(iter(assessments.values()))
    write_page(
        path,
        "Air beside the roads",
        f"A screening result for {wording.hours_text(first)}.",
        section("The answer", *_answer(assessments)),
        section("How near the limits", *_nearness(assessments)),
        *_details(assessments),
        section("Weather and inputs", *_inputs(assessments)),
    )


def report_section(assessments: Assessments) -> Html:
    """The heart of the report, for another one. It is empty if nothing but an export was asked for."""
    if not any(found.named or found.grid for found in assessments.values()):
        return Html()
    return section("Air beside the roads", *_answer(assessments), *_nearness(assessments))


def _tone(sentence: Sentence) -> bool | None:
    return None if sentence.is_close else {MEETS: True, FAILS: False}.get(sentence.outcome)


def _answer(assessments: Assessments) -> Iterator[Html]:
    """A box for each kind of verdict, then where the air is worst, and then the notes."""
    boxes: dict[str, dict[str, list[str]]] = {kind: defaultdict(list) for kind in _BOXES}
    for pollutant, title in POLLUTANTS.items():
        for each in wording.sentences(assessments, [pollutant]):
            kind = CLOSE if each.is_close else each.outcome
            boxes[kind if each.outcome in (MEETS, FAILS) else NOT_ASSESSED][title].append(each.text)
    for kind, (headline, tone) in _BOXES.items():
        if said := boxes[kind]:
            yield verdict(f"{headline}: {', '.join(said)}", tone, list(chain(*said.values())))
    yield from pictures.maps(assessments)
    if notes := wording.notes_of(assessments):
        yield verdict("Read with care", None, notes)


def _leading_names(assessments: Assessments, count: int) -> list[str]:
    """The worst receptors of all variants."""
    lists = (
        [found.named.receptors.names[at] for at in wording.leading(found, found.named)[:count]]
        for found in assessments.values()
        if found.named
    )
    return list(dict.fromkeys(filter(None, chain.from_iterable(zip_longest(*lists)))))[:count]


def _nearness(assessments: Assessments) -> Iterator[Html]:
    yield paragraph(_SCREENING)
    names = _leading_names(assessments, LISTED)
    yield from (pictures.nearness(assessments, pollutant, names) for pollutant in POLLUTANTS)
    tables = [
        table(
            [f"{title}, {variant}" if variant else title, *(each.title for each in STANDARDS)],
            ([name, *map(_tally, row)] for name, row in rows),
        )
        for variant, found in assessments.items()
        for title, points in (("Receptors", found.named), ("Grid", found.grid))
        if points and (rows := list(wording.overview(points)))
    ]
    yield from tables
    if tables:
        yield tag("p", _KEY, class_="note")


def _tally(cell: Sentence) -> Html:
    main, _, rest = cell.text.partition("; ")
    return tag("div", badge(main, _tone(cell)), tag("small", rest)) if main else Html()


def _details(assessments: Assessments) -> Iterator[Html]:
    for name in _leading_names(assessments, DETAILED):
        having = {
            key: each
            for key, each in assessments.items()
            if each.named and name in each.named.receptors.names
        }
        rows = (
            [_limit_title(limit), *(_cell(each, name, limit) for each in having.values())] for limit in LIMITS
        )
        judged = [row for row in rows if any(row[1:])]
        yield section(
            name,
            side_by_side(*(_shares(*each, name) for each in having.items()), pictures.mean_day(having, name)),
            table(["Limit, µg/m³", *(each or "Result" for each in having)], judged) if judged else "",
        )


def _limit_title(limit: Limit) -> str:
    mark = "" if limit.is_confirmed else "†"
    title = f"{limit.standard.title}: {POLLUTANTS[limit.pollutant]} {limit.averaging}, {limit.ug_m3:g}{mark}"
    return title.replace(" ", "\N{NO-BREAK SPACE}")


def _cell(found: Assessment, receptor: str, limit: Limit) -> Html:
    assert found.named
    at, finding = found.named.receptors.names.index(receptor), found.named.findings[limit]
    if (outcome := finding.outcomes[at]) == NOT_ASSESSED:
        return Html()
    is_close = bool(finding.is_close(limit)[at])
    text = f"{wording.beside(finding.ug_m3[at], limit.ug_m3)} ({wording.band_text(limit, finding, at)})"
    if limit.averaging != "year":
        ranked = f"the {_ordinal(int(finding.rank[at]))}highest {limit.averaging}"
        text = f"{wording.count_text(limit, finding, at)}; {ranked} has {text}"
    word = badge(outcome + f", {CLOSE}" * is_close, _tone(Sentence("", outcome, is_close)))
    return tag("div", word, " ", tag("span", text, class_="note"))


def _ordinal(rank: int) -> str:
    ending = "th" if rank // 10 == 1 else {1: "st", 2: "nd", 3: "rd"}.get(rank % 10, "th")
    return f"{rank}{ending} " * (rank > 1)


def _shares(variant: str, found: Assessment, receptor: str) -> Html:
    rows = pa.concat_tables(found.shares["street"])
    rows = rows.filter(pc.equal(rows["receptor"], receptor))
    name, title = ("nox", "NOx") if rows["no2_ug_m3"].null_count else ("no2", "NO2")
    ug_m3, shares = (rows[f"{name}_{each}"].to_numpy() for each in ("ug_m3", "share"))
    streets = rows["street"].filter(pc.equal(rows["source"], ROAD)).to_pylist()[:STREETS]
    shown = 1 + len(streets)
    parts = zip([BACKGROUND, *streets], ug_m3, shares, strict=False)
    listed = [*parts, ("all other roads", ug_m3[shown:].sum(), shares[shown:].sum())]
    return figure_table(
        [wording.titled(variant, f"{title} comes from"), "µg/m³", "Share"],
        ([each, f"{value:.1f}", f"{share:.0%}"] for each, value, share in listed if np.isfinite(share)),
    )


def _inputs(assessments: Assessments) -> Iterator[Html]:
    first = next(iter(assessments.values()))
    yield side_by_side(pictures.wind_rose(first.hours.weather))
    request = first.prepared.request
    given = {key: _plain(value) for key, value in request if value not in (None, [])}
    sources = {each.title: each.source for each in STANDARDS}
    facts = {
        "Inputs": first.facts | given,
        "Limits": sources | {"Seen": "in secondary sources only"},
        "Version": {"streamsvc": version("streamsvc")},
    }
    yield tag("div", *(fact_list(title, each) for title, each in facts.items()), class_="columns")


def _plain(value: object) -> str:
    if isinstance(value, pa.RecordBatch):
        return f"a table of {value.num_rows:,} rows"
    if isinstance(value, dict | Canyon):
        return ", ".join(f"{key} = {_plain(each)}" for key, each in dict(value).items() if each is not None)
    if isinstance(value, list | tuple):
        return "; ".join(map(_plain, value[:LISTED])) + f"; and {len(value) - LISTED:,} more" * (
            len(value) > LISTED
        )
    return f"{value:.10g}" if isinstance(value, float) else str(value)
