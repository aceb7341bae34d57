"""Files or stored runs as two sides that cover the same time and place."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

from streamsvc.analysis.compare.dossier import FALSE_DISCOVERY_RATE, Case, Dossier
from streamsvc.analysis.compare.sides import Road, Side, read_side, roads_of
from streamsvc.analysis.compare.sources import Source
from streamsvc.errors import StreamsvcError
from streamsvc.network.names import fits
from streamsvc.network.network import Network
from streamsvc.settings import Declaration, Settings, declarations

# How emissions are worked out, as against the traffic, its fleet and the weather.
_METHOD = (
    *("mix", "model", "driver", "correct_slope", "start", "cold_share", "parked_h"),
    *("no_repair", "max_gap_s", "merge_junctions", "separate_sources"),
)


class Scope(NamedTuple):
    begin_s: float | None = None
    end_s: float | None = None
    segments: Sequence[str] = ()  # ids, patterns or street names; all if there are none


def compared(
    named: Sequence[tuple[str, Sequence[Source]]], scope: Scope, network: Network | None = None
) -> Dossier:
    """`named` has each side's name and the sources of its seeds. `network` stands in for theirs."""
    (baseline, before), (scenario, after) = named
    if len(before) != len(after):
        raise StreamsvcError(
            f"the baseline has {len(before)} runs and the scenario {len(after)}; they are paired by seed, "
            "so give as many of each, in the same order"
        )
    sources = [*before, *after]
    begins_s, ends_s = zip(*(source.extent_s for source in sources), strict=True)
    are_apart = max(begins_s) >= min(ends_s)
    # Runs that have ended are taken whole, since a slower scenario needs longer for the same trips.
    is_cut = not (are_apart or all(source.has_ended for source in sources))
    period_s = _period_s(sources, scope, min(ends_s) if is_cut else math.inf)
    own = before[0].network, after[0].network
    networks = network or own[0] or own[1], network or own[1] or own[0]
    roads = roads_of(networks[0]) | roads_of(networks[1])
    is_chosen = chooser(scope.segments, roads)
    sides = [
        read_side(name, seeds, its_network, period_s, is_chosen)
        for (name, seeds), its_network in zip(named, networks, strict=True)
    ]
    begin_s, end_s = min(side.extent_s[0] for side in sides), max(side.extent_s[1] for side in sides)
    if not are_apart:
        sides = [replace(side, hours=(end_s - begin_s) / 3600) for side in sides]
    case = Case("", sides, FALSE_DISCOVERY_RATE, {})
    found = [each for each in scope.segments if _matches(each, case.comparisons[0].segments.keys, roads)]
    warnings = [_unmatched(each, roads) for each in scope.segments if each not in found]
    warnings += other_methods([each.settings for each in before], [each.settings for each in after])
    if are_apart:
        warnings.append("The two share no time, so each is taken whole. Compare them per vehicle-km.")
    elif case.comparisons[0].demand_differs:
        warnings += _like_period(sides)
    if is_cut:
        warnings.append(f"A run has not ended, so both are compared up to {end_s:,.0f} s.")
    where = ", ".join(found) or "The whole network"
    pairs = {
        f"Pair {number}": f"{new.name} against {old.name}"
        for number, (old, new) in enumerate(zip(before, after, strict=True), 1)
    }
    return Dossier(
        f"{scenario} against {baseline}",
        f"{where}, from {begin_s:,.0f} to {end_s:,.0f} s. The baseline is {baseline}.",
        [case],
        {"Inputs": pairs, "Versions": {"streamsvc": version("streamsvc")}},
        warnings,
    )


def _matches(pattern: str, segments: Iterable[str], roads: dict[str, Road]) -> bool:
    return any(map(chooser([pattern], roads) or bool, segments))


def _unmatched(pattern: str, roads: dict[str, Road]) -> str:
    if not roads:
        cause = "no segment with traffic has this id, and street names need --network"
    elif _matches(pattern, roads, roads):
        cause = "it has no traffic on either side"
    else:
        cause = "the network has no such segment or street"
    return f"--segment {pattern} adds nothing: {cause}."


def other_methods(
    before: Sequence[dict[str, Any] | None], after: Sequence[dict[str, Any] | None]
) -> Iterator[str]:
    """From the stored settings of each side's runs, as far as they are known."""
    for setting in (each for each in declarations(Settings) if each.name in _METHOD):
        old, new = ({_shown(setting, stored) for stored in side if stored} for side in (before, after))
        if len(old | new) > 1:
            values = " against ".join(" and ".join(sorted(each)) or "unknown" for each in (new, old))
            yield f"The runs differ in {setting.flag} ({values}), so a part of the change is only that."


def _shown(setting: Declaration, stored: dict[str, Any]) -> str:
    value = stored.get(setting.name, setting.default)  # a run that is older than the setting has its default
    if isinstance(value, bool):
        return "on" if value else "off"
    values = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return ",".join(each if isinstance(each, str) else f"{each:g}" for each in values) or "not given"


def _like_period(sides: Sequence[Side]) -> Iterator[str]:
    first, last = sorted(sides, key=lambda side: side.extent_s[1])
    if first.extent_s[1] < last.extent_s[1]:
        # Its last window is no like period if it covers only a part of that.
        (final,) = first.windows[-1:].to_pylist()
        end_s = final["end_s" if final["data_end_s"] == final["end_s"] else "begin_s"]
        hint = f"add --end {end_s:.0f}" if end_s > first.extent_s[0] else "use a shorter --window"
        yield f"{first.name} ends earlier; for a like period, {hint}."


def chooser(wanted: Sequence[str], roads: dict[str, Road]) -> Callable[[str], bool] | None:
    @cache
    def is_chosen(segment: str) -> bool:
        names = segment, roads.get(segment, Road()).street
        return any(fits(name, each) for name in names for each in wanted)

    return is_chosen if wanted else None


def _period_s(sources: Sequence[Source], scope: Scope, complete_s: float) -> tuple[float, float]:
    """Bounds at which no window of either source is cut."""
    step_ms = math.lcm(*(round(1000 * source.window_s) for source in sources))
    for flag, time_s in (("--begin", scope.begin_s), ("--end", scope.end_s)):
        if time_s is not None and not (math.isfinite(time_s) and round(1000 * time_s) % step_ms == 0):
            raise StreamsvcError(
                f"{flag} must be a multiple of {step_ms / 1000:g} s, so that it cuts no window"
            )
    if math.isfinite(complete_s):
        complete_s = round(1000 * complete_s) // step_ms * step_ms / 1000
    return (
        -math.inf if scope.begin_s is None else scope.begin_s,
        complete_s if scope.end_s is None else min(scope.end_s, complete_s),
    )
