"""Thresholds on a segment's emissions or a receptor's concentrations, which raise and clear alerts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.network.network import SHORT_M, Network, lengths_m_of
from streamsvc.pipeline.span import Span
from streamsvc.results.windows import data_times
from streamsvc.service.air.windows import AirWindow
from streamsvc.service.config import Threshold
from streamsvc.service.thresholds import governing
from streamsvc.store.status import Alert
from streamsvc.transport import topics
from streamsvc.transport.messages import Outgoing

MOST_ACTIVE = 1000

Reading = dict[str, Any]  # some fields of an alert
Key = tuple[str, str]  # a segment or receptor, and a quantity


class Alerts:
    def __init__(
        self,
        thresholds: Sequence[Threshold],
        active: Sequence[Alert] = (),
        network: Network | None = None,
        nearest_segments: Mapping[str, str] | None = None,
        fed: Sequence[str] = (),
    ) -> None:
        self._thresholds, self._nearest_segments = thresholds, nearest_segments or {}
        self._lengths_m = lengths_m_of(network if thresholds else None)
        self.active = {(alert.subject, alert.quantity): alert for alert in active}
        self.fed = set(fed)  # the keys of the thresholds that have had a value

    def judge(
        self,
        window: pa.Table,
        begin_s: float,
        end_s: float,
        span: Span | None = None,
        air: AirWindow | None = None,
    ) -> list[Alert]:
        """The alerts that this window raises or clears. A segment without a row had no traffic."""
        times, span = {"begin_s": begin_s, "end_s": end_s}, span or Span()
        first_s, last_s = data_times(np.array(begin_s), np.array(end_s), span).values()
        readings = dict(self._readings(window, float(last_s - first_s) / 3600))
        readings.update(self._air_readings(air) if air else ())
        changes = []
        for key, alert in list(self.active.items()):
            self.active[key] = alert.model_copy(
                update=times | readings.pop(key, {"state": "cleared", "value": None})
            )
            if self.active[key].state == "cleared":
                changes.append(self.active.pop(key))
        worst_first = sorted(
            readings, key=lambda key: -readings[key]["value"] / (readings[key]["above"] or 1)
        )
        for key in worst_first[: MOST_ACTIVE - len(self.active)]:
            fields = times | readings[key]
            since_s = fields["begin_s"]
            self.active[key] = Alert(**fields, since_s=since_s, data_since_s=_within(span, since_s))
            changes.append(self.active[key])
        return changes

    def _readings(self, window: pa.Table, hours: float) -> Iterator[tuple[Key, Reading]]:
        """Of the segments that have an alert or earn one."""
        segments = window["segment"].to_pylist() if self._thresholds and len(window) else []
        for threshold in self._thresholds:
            if not segments or threshold.quantity not in window.column_names:
                continue
            values = window[threshold.quantity].to_numpy() / self._divisors(
                threshold, window, segments, hours
            )
            if threshold.key not in self.fed and any(
                map(threshold.concerns, compress(segments, ~np.isnan(values)))
            ):
                self.fed.add(threshold.key)
            for segment, value in zip(segments, values.tolist(), strict=True):
                key = segment, threshold.quantity
                if (value > threshold.above or key in self.active) and self._governing(key) is threshold:
                    yield key, _reading(segment, value, threshold)

    def _air_readings(self, air: AirWindow) -> Iterator[tuple[Key, Reading]]:
        shared = air.model_dump(include={"begin_s", "end_s", "stale"})
        for quantity in dict.fromkeys(each.quantity for each in self._thresholds if each.is_on_air):
            for each in air.receptors:
                key, value = (each.receptor, quantity), each.by_quantity[quantity]
                threshold = self._governing(key)
                if not threshold or value is None:
                    continue
                self.fed.add(threshold.key)
                if value > threshold.above or key in self.active:
                    reading = _reading(self._nearest_segments[each.receptor], value, threshold)
                    yield key, reading | {"receptor": each.receptor} | shared

    def _governing(self, key: Key) -> Threshold | None:
        return governing(self._thresholds, *key)

    def _divisors(
        self, threshold: Threshold, window: pa.Table, segments: list[str], hours: float
    ) -> NDArray[np.float64] | float:
        """NaN for a segment of unknown length. Standing traffic must not divide by next to nothing."""
        if threshold.per == "km_h":
            lengths_m = [self._lengths_m.get(segment, math.nan) for segment in segments]
            return np.maximum(lengths_m, SHORT_M) / 1000 * hours
        if threshold.per == "vehicle_km":
            return np.maximum(window["distance_km"].to_numpy(), SHORT_M / 1000)
        return 1.0


def _reading(segment: str, value: float, threshold: Threshold) -> Reading:
    return {
        "segment": segment,
        "quantity": threshold.quantity,
        "per": threshold.per,
        "above": threshold.above,
        "clear_below": threshold.clearing_level,
        "value": None if math.isnan(value) else value,
        "state": "raised" if value > threshold.clearing_level else "cleared",
    }


def _within(span: Span, since_s: float) -> float:
    """A run's first rolling windows begin before it does."""
    return max(since_s, span.bounds_s()[0])


def cleared(alert: Alert) -> Alert:
    return alert.model_copy(update={"state": "cleared", "value": None})


def carried_over(alert: Alert, thresholds: Sequence[Threshold], span: Span) -> Alert:
    """An active alert under thresholds that may have changed since it was judged."""
    threshold = governing(thresholds, alert.subject, alert.quantity)
    if not threshold or threshold.per != alert.per or alert.value is None:
        return cleared(alert)
    since = {"data_since_s": _within(span, alert.since_s)} if alert.data_since_s is None else {}
    return alert.model_copy(update=_reading(alert.segment, alert.value, threshold) | since)


def message_of(run: str, alert: Alert) -> Outgoing:
    topic = topics.alert(run, alert.subject, alert.quantity)
    return Outgoing(topic, alert.model_dump_json().encode(), retain=True, qos=1)
