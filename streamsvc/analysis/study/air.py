"""A study's `[air]`: its inputs, read before anything runs, and each variant's year in that weather."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from streamsvc.analysis.air.assessment import Assessment, assess
from streamsvc.analysis.air.calendar import local_hours
from streamsvc.analysis.air.request import AirRequest, Prepared, prepare
from streamsvc.analysis.study import facts
from streamsvc.analysis.study.plan import Plan, air_key, blaming
from streamsvc.analysis.study.routes import Routes
from streamsvc.analysis.study.year.calendar import Calendar
from streamsvc.analysis.study.year.variant import VariantYear
from streamsvc.errors import StreamsvcError
from streamsvc.results.totals import Numbers


def prepare_air(plan: Plan) -> dict[str, Prepared]:
    """By variant, or empty if the study asks for none. Variants with the same inputs read them once."""
    prepared: dict[str, Prepared] = {}
    for name, request in plan.air.items():
        network = plan.network_of(name)
        alike = (each for each in prepared if (plan.air[each], plan.network_of(each)) == (request, network))
        if first := next(alike, None):
            prepared[name] = prepared[first]
            continue
        with blaming(f"{plan.path.name}: {air_key(name)}"):
            if not network:
                raise StreamsvcError("needs to know where the roads lie; give network")
            found = prepare(_with_routes(request, plan.file.routes), plan.networks[network])
        shown = {key: Path(plan.shown(path)) for key, path in request.files.items()}
        notes = list(map(plan.without_folder, found.notes))
        prepared[name] = found._replace(request=request.replaced(**shown), notes=notes)
    return prepared


def _with_routes(request: AirRequest, routes: Routes) -> AirRequest:
    """A route's segments take the place of its name."""
    canyons = request.read_canyons()
    named = ([part for name in each.segments for part in routes.get(name, [name])] for each in canyons)
    return request.replaced(
        canyons=[each.replaced(segments=tuple(parts)) for each, parts in zip(canyons, named, strict=True)]
    )


def assess_air(
    plan: Plan, air: Mapping[str, Prepared], years: Mapping[str, VariantYear]
) -> dict[str, Assessment]:
    assessments = {}
    for name, prepared in air.items():
        assert plan.calendar
        hours = local_hours(prepared.hours.begin_s, prepared.hours.utc_offset_h)
        loads, weights = years[name].loads()
        notes = list(_notes(plan.calendar, hours))
        assessments[name] = assess(prepared, loads, weights[_in_calendar(hours, plan.calendar)], notes)
        assessments[name].facts = {"study": plan.path.name, **facts.of_variants_air(plan)}
    return assessments


def _in_calendar(hours: Numbers, calendar: Calendar) -> Numbers:
    """Its hour with the same date and time. The 28th stands in for a 29 February that it lacks."""
    months = hours.astype("datetime64[h]").astype("datetime64[M]")
    since_first = hours - months.astype("datetime64[h]").astype(np.int64)
    month = months.astype(np.int64) % 12
    firsts = np.searchsorted(calendar.months, np.arange(13))
    found = firsts[month] + since_first
    return np.where(found < firsts[month + 1], found, found - 24)


def _notes(calendar: Calendar, hours: Numbers) -> Iterator[str]:
    yield "the emissions are the year's, as means over the seeds, so the study's warnings apply here too"
    # A year of weather in UTC reaches a few hours into the next local one.
    if np.isin(hours, calendar.times.astype(np.int64), invert=True).sum() > 24:
        yield (
            f"the weather is not all of {calendar.year.calendar}. Each of its hours takes the traffic of the "
            f"same date and time in {calendar.year.calendar}, with that year's weekday, and the results "
            "carry the weather's dates"
        )
