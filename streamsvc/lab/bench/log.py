"""A test's channels from tables: a recording, an RDE exchange file, or any logs with units."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import (
    ASSUMED_FUEL,
    CAN_BE_DRY,
    CHANNELS,
    GAS_FLOWS,
    RATES,
    SAMPLED,
    SPECIES,
    Bench,
    Channel,
    column_name,
    label,
    rate_name,
)
from streamsvc.lab.bench.headings import fits, named, titled, titles
from streamsvc.lab.bench.joining import Join, Joined, align
from streamsvc.lab.bench.screening import Fault, Mask, stretches
from streamsvc.lab.bench.source import Source, stated_fuel
from streamsvc.lab.bench.witnesses import DROPPING, FROZEN, SATURATED, Witnesses
from streamsvc.lab.tables import TableSource, open_sheet
from streamsvc_drivers.driver import Options
from streamsvc_drivers.titles import Field
from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import Floats, sums
from streamsvc_models.regulations.cycles import TorqueCurve
from streamsvc_models.regulations.masses import Exhaust
from streamsvc_models.regulations.results import Criterion

_CLOCK_TIME_S = 1e6  # a later start is a date, and says nothing to a reader
_INHERITED = (FROZEN, SATURATED, DROPPING)  # by the masses that were made from a channel
_NAMED_STRETCHES = 8  # of one fault in one column


def read_curve(path: TableSource, options: Options) -> TorqueCurve:
    sheet, values = open_sheet(path, options), []
    for channel in (CHANNELS["engine"], CHANNELS["torque"]):
        fitting = [heading for heading in sheet.find(".*") if fits(heading, channel)]
        found = [heading for heading in named(sheet, channel) if heading in fitting]
        if not found and len(fitting) != 1:
            raise StreamsvcError(
                f"{path} needs a column like {channel.name}, with its unit; it has: {titles(sheet)}"
            )
        heading = (found or fitting)[0]
        values.append(sheet.numbers(heading, channel.unit))
        if not (usable := channel.is_plausible(values[-1])).all():
            raise StreamsvcError(f"{path}: data row {usable.argmin() + 1} has no usable '{heading.title}'")
    return TorqueCurve(*values)


class Log:
    """Channels in their own units, aligned, screened, and in order of time. NaN is a missing reading.

    The rows are those of the first file. Joined files add the channels that it lacks.
    """

    def __init__(
        self,
        path: TableSource,
        bench: Bench,
        overrides: Mapping[str, Channel] | None = None,
        options: Options | None = None,
        joins: Sequence[Join] = (),
    ) -> None:
        options = options or Options()
        self.path, self._bench, self._sheet = path, bench, open_sheet(path, options)
        self.notes = self._sheet.notes  # it adds to them as columns are read
        self.fuel = bench.fuel or stated_fuel(self._sheet)
        # What came from an instrument was scaled and aligned when it was recorded.
        described = {name: each for name, each in bench.channels.items() if each.instrument is None}
        described |= overrides or {}
        first = Source(self._sheet, described, self.fuel)
        self._sources, self._unusable = [first], dict(first.unusable)
        self.time_s = self._arrived(first)
        self._signals: dict[str, Floats] = {}
        self._titles: dict[str, str] = {}
        self.readings: dict[str, tuple[Floats, Floats]] = {}  # aligned times and values, not interpolated
        self.dry: set[str] = set()
        self.joined: list[Joined] = []
        self._doubted: dict[str, Mask] = {}
        self._take(first, 0)
        for join in joins:
            sheet = open_sheet(join.log, Options(decimal=options.decimal))
            self._join(Source(sheet, described, self.fuel), join)
        self._screen()
        for name, channel in described.items():
            self._complete(name, channel)
        for name in bench.channels.keys() & CHANNELS.keys() - self._signals.keys():
            if self._was_silent(name):
                self._signals[name] = np.full(len(self.time_s), np.nan)
        self.channels = {name: self._signals[name] for name in CHANNELS if name in self._signals}
        self.own_rates = {name: self._signals[key] for key, name in SPECIES.items() if key in self._signals}

    @property
    def bench(self) -> Bench:
        return self._bench

    @property
    def fields(self) -> Mapping[str, Field]:
        """What the first file states above its table."""
        return self._sheet.fields

    def need(self, name: str) -> Floats:
        if name not in self.channels:
            absent = f"no column like {column_name(name, dry=False)} among: {self._columns()}"
            raise StreamsvcError(
                f"{self.path} lacks the channel '{name}': {self._unusable.get(name, absent)}"
            )
        return self.channels[name]

    @property
    def has_gases(self) -> bool:
        return any(name in self.channels or name in self._unusable for name in (*SAMPLED, "pn"))

    def exhaust(self, replaced: Mapping[str, Floats] | None = None) -> Exhaust:
        flows = (
            self._unusable.keys() & {*GAS_FLOWS, "fuel"} if self.channels.keys().isdisjoint(GAS_FLOWS) else ()
        )
        for name in self._unusable:
            if name in CAN_BE_DRY or name in flows:
                self.need(name)
        channels = {**self.channels, **(replaced or {})}
        return Exhaust(channels, frozenset(self.dry), self.fuel or ASSUMED_FUEL, self._bench.sampling)

    @cached_property
    def computed_rates(self) -> dict[str, Floats]:
        """From concentrations and flow, and from the fuel meter."""
        try:
            rates = self.exhaust().rates()
        except (ModelError, StreamsvcError) as error:
            if not self.own_rates:
                raise StreamsvcError(f"{self.path}: {str(error).removeprefix(f'{self.path} ')}") from error
            self.notes.append(f"Only the file's own masses are used: {error}")
            return {"fuel": self.channels["fuel"]} if "fuel" in self.channels else {}
        if not self.fuel and rates.keys() - {"fuel", *self.own_rates}:
            self.notes.append("No fuel is stated, so petrol is assumed; see --fuel.")
        self.notes += self._lacking_backgrounds(rates)
        return rates

    def rates(self) -> dict[str, Floats]:
        """Computed where that is possible; but the file's own are better than any from an assumed fuel."""
        computed, own = self.computed_rates, self.own_rates
        if not computed and not own:
            if "fuel" in self._unusable:
                self.need("fuel")
            raise StreamsvcError(
                f"{self.path} has no concentration such as co2_ppm, and no mass rate such as co2_g_s, "
                f"among: {self._columns()}"
            )
        rates = {**own, **computed} if self.fuel else {**computed, **own}
        return {name: rates[name] for name in ("fuel", *RATES) if name in rates}

    def as_recorded(self) -> dict[str, Floats]:
        """The columns that a recording would have."""
        rates = {rate_name(name): values for name, values in self.rates().items()}
        channels = {column_name(name, dry=name in self.dry): values for name, values in self.channels.items()}
        return {"time_s": self.time_s, **channels, **rates}

    def undoubted(self, name: str, values: Floats) -> Floats:
        """A gas's concentration or rate, without the readings that may be true but cannot carry a pass."""
        parts = ("no", "no2") if name == "nox" and "nox" not in self.channels | self.own_rates else (name,)
        doubted = [self._doubted[part] for part in parts if part in self._doubted]
        return np.where(np.any(doubted, axis=0), np.nan, values)

    def discard(self, name: str, fault: Fault) -> None:
        """Readings of a channel that an evaluation knows to be false."""
        if name in self._titles:
            self._name(name, fault, self.time_s)
            self.channels[name] = np.where(fault.rows, np.nan, self.channels[name])

    def evidence(
        self,
        names: Iterable[str],
        begin_s: float = -math.inf,
        end_s: float = math.inf,
        *,
        least_share: float,
        longest_gap_s: float,
    ) -> list[Criterion]:
        """How much of the span each of these rates or channels covers, and its longest gap.

        Time without rows is a gap too, and so is what the span has beyond the log. A gas is judged by its
        mass rate if it has one, since that needs the flow as well.
        """
        signals = dict(self.channels)
        with suppress(StreamsvcError):
            signals |= self.rates()
        criteria = []
        for name in dict.fromkeys(names):
            values = signals.get(name, np.full(len(self.time_s), np.nan))
            share, gap_s = sums.coverage(self.time_s, values, begin_s, end_s)
            criteria += [
                Criterion(f"time covered by {label(name)}", 100 * share, "%", 100 * least_share),
                Criterion(f"longest gap in {label(name)}", gap_s, "s", high=longest_gap_s),
            ]
        return criteria

    def _columns(self) -> str:
        return "; ".join(titles(source.sheet) for source in self._sources)

    def _arrived(self, source: Source) -> Floats:
        """The times for which every delayed channel has arrived."""
        time_s, delays_s = source.time_s, [0, *(signal.delay_s for signal in source.signals.values())]
        rows = (time_s + min(delays_s) >= time_s[0]) & (time_s + max(delays_s) <= time_s[-1])
        if rows.sum() < 2:
            raise StreamsvcError(f"{self.path} is shorter than its channels' delays")
        if not rows.all():
            self.notes.append(f"{(~rows).sum():,} rows at the ends are lost to the channels' delays.")
        return time_s[rows]

    def _take(self, source: Source, offset_s: float) -> list[str]:
        """The signals that are still lacking. Returns their names."""
        taken = [name for name in source.signals if not np.isfinite(self._signals.get(name, np.nan)).any()]
        for name in taken:
            signal = source.signals[name]
            if source is self._sources[0] and not signal.delay_s:
                self._signals[name] = signal.values[np.searchsorted(source.time_s, self.time_s)]
            else:
                self._signals[name] = source.at(name, self.time_s - offset_s)
            self._titles[name] = signal.title
            self.readings[name] = source.time_s + offset_s - signal.delay_s, signal.values
            self.dry = self.dry | {name} if signal.is_dry else self.dry - {name}
            self._unusable.pop(name, None)
            for fault in signal.faults:
                self._name(name, fault, source.time_s + offset_s - signal.delay_s)
        return taken

    def _join(self, source: Source, join: Join) -> None:
        self.notes += [f"{join.log.name}: {note}" for note in source.sheet.notes]
        self._unusable |= {name: why for name, why in source.unusable.items() if name not in self._signals}
        theirs = {name: source.at(name, source.time_s) for name in source.signals}
        joined = align((self.time_s, self._signals), (source.time_s, theirs), join)
        self._sources.append(source)
        self.joined.append(joined._replace(channels=self._take(source, joined.offset_s)))
        self.notes += self.joined[-1].notes()

    def _screen(self) -> None:
        witnesses = Witnesses(self.time_s, dict(self._signals))
        for name in self._signals:
            for fault in witnesses.faults(name):
                for each in (name, *(self._made_from(name) if fault.cause in _INHERITED else ())):
                    values = self._signals[each]
                    self._name(each, fault._replace(rows=fault.rows & np.isfinite(values)), self.time_s)
                    self._signals[each] = np.where(fault.rows, np.nan, values)
        if constants := [f"'{self._titles[name]}'" for name in witnesses.constants]:
            self.notes.append(
                f"Warning: {', '.join(constants)} never change, and are taken as constants. "
                "If their instruments hung, the results are wrong."
            )
        witnesses = Witnesses(self.time_s, self._signals)
        for name, values in self._signals.items():
            for doubt in witnesses.doubts(name):
                rows, gas = doubt.rows & np.isfinite(values), SPECIES.get(name, name)
                if when := self._when(rows, self.time_s):
                    self._doubted[gas] = rows | self._doubted.get(gas, False)
                    self.notes.append(
                        f"Warning: the {label(gas)} in '{self._titles[name]}' is {doubt.cause}: {when}. "
                        "These readings count as they are; check the analyser's records."
                    )
        if coasting_s := witnesses.unexplained_coasting_s():
            self.notes.append(
                f"Warning: {coasting_s:,.0f} s of driving without exhaust count as a hybrid's or as overrun. "
                "Log the engine speed to tell that from a dead instrument."
            )

    def _made_from(self, name: str) -> list[str]:
        """The file's own masses that rest on a channel. They go on varying while it is frozen."""
        masses = {key: gas for key, gas in SPECIES.items() if {key, gas} <= self._signals.keys()}
        return [key for key, gas in masses.items() if name in (gas, "exhaust")]

    def _name(self, name: str, fault: Fault, time_s: Floats) -> None:
        if when := self._when(fault.rows, time_s):
            remedy = " If it is a constant, give its value in a bench file." if fault.rows.all() else ""
            channel = f"The {label(SPECIES.get(name, name))} in '{self._titles[name]}'"
            self.notes.append(f"{channel} is {fault.cause}, and counts as missing: {when}.{remedy}")

    def _when(self, rows: Mask, time_s: Floats) -> str:
        if not len(edges := stretches(rows)):
            return ""
        durations_s, start_s = sums.durations_s(time_s), self._sources[0].time_s[0]
        origin_s = start_s if start_s > _CLOCK_TIME_S else 0
        listed = [
            f"{durations_s[first:end].sum():.6g} s from {time_s[first] - origin_s:.1f} s".replace(
                ".0 s", " s"
            )
            for first, end in edges[:_NAMED_STRETCHES]
        ]
        if more := len(edges[_NAMED_STRETCHES:]):
            listed.append(f"and {more:,} more stretches, {durations_s @ rows:.6g} s in all")
        return ", ".join(listed) + (" after the first row" if origin_s else "")

    def _complete(self, name: str, channel: Channel) -> None:
        """Adds a constant, or else makes sure that a file had the column."""
        if channel.value is not None:
            gain, offset = channel.scaling(name, self.fuel)
            self._signals[name] = np.full(len(self.time_s), gain * channel.value + offset)
            self.dry |= {name} if channel.basis == "dry" else set()
        elif channel.column and not any(titled(source.sheet, channel.column) for source in self._sources):
            raise StreamsvcError(f"{self.path} has no column '{channel.column}' among: {self._columns()}")
        elif name != "time" and self._signals.keys().isdisjoint([name, rate_name(name)]):
            raise StreamsvcError(
                f"{self.path} has no column for the channel '{name}' among: {self._columns()}"
            )

    def _was_silent(self, name: str) -> bool:
        """Whether it has an empty column that the bench should have filled. Templates leave many empty."""
        channel = self._bench.channels.get(name)
        title = channel and column_name(name, dry=channel.basis == "dry")
        return any(heading.title == title for heading in self._sheet.headings)

    def _lacking_backgrounds(self, rates: Mapping[str, Floats]) -> list[str]:
        gases = [gas for gas in SAMPLED if gas in self.channels and f"{gas}_background" not in self.channels]
        if not (rates.keys() & gases and self.exhaust().diluted):
            return []
        return [
            f"Warning: the exhaust is diluted, but {', '.join(map(label, gases))} had no background, "
            "so what the dilution air brought counts as emitted. "
            f"Give {gases[0]}_background and so on in a bench file."
        ]
