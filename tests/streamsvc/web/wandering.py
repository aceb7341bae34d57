"""A user who clicks at random through the Map and Compare views, and reads every figure."""

import math
import re
import time

from tests.running import PATIENCE_S
from tests.streamsvc.web.reference import expected
from tests.streamsvc.web.town import MAIN, RUNS, SIDE, roads_of

_READ = """() => ({
    isBusy: Boolean(document.querySelector("main.busy, .spinner")),
    period: document.querySelector("output")?.textContent ?? null,
    figures: [...document.querySelectorAll("[data-figure]")].map((each) => {
        const name = each.dataset.figure;
        const alike = name.startsWith("profile-") && [...document.querySelectorAll(`[data-figure=${name}]`)];
        const unit = each.closest("tr")?.querySelector("[data-unit]")?.textContent;
        return [alike ? `${name}/${alike.indexOf(each)}` : name, each.textContent, unit];
    }),
})"""
_SIZES = {"ng": 1e-9, "µg": 1e-6, "mg": 1e-3, "g": 1, "kg": 1e3, "t": 1e6}
_QUANTITIES = {"co2_g": "CO₂", "nox_g": "NOx", "no2_g": "NO₂", "pm_g": "Exhaust PM"}
_MEASURES = {"km_h": "g/km/h", "vehicle_km": "g/veh-km", "total": "Total"}
_SPANS = {60: "1 min", 300: "5 min", math.inf: "All"}


def reads_as(text, row_unit, figure):
    """Whether the text is the figure, rounded to the digits that it shows."""
    if isinstance(figure, str):
        return text == figure
    value, unit = figure
    if math.isnan(value) or not (parts := re.fullmatch(r"([+−]?[\d,]+)(\.\d+)? ?(.*)", text)):
        return math.isnan(value) and text in ("no data", "–")
    whole, decimals, shown_unit = parts[1], parts[2] or "", parts[3] or row_unit or ""
    first, slash, per = shown_unit.partition("/")
    size = 0.01 if first == "%" else _SIZES.get(first, 1)
    number = float(whole.replace(",", "").replace("−", "-") + decimals)
    is_rounded = abs(number - value / size) <= 0.5001 * 10.0 ** -len(decimals[1:])
    has_enough_digits = unit == "%" or math.isclose(number * size, value, rel_tol=0.0051, abs_tol=1e-9)
    return is_rounded and has_enough_digits and ("g" if first in _SIZES else first) + slash + per == unit


def _clock(time_s):
    return f"0:{time_s // 60:02.0f}:{time_s % 60:02.0f}"


class Reader:
    def __init__(self, exports, trust):
        self._exports, self._trust, self._known = exports, trust, {}

    def faults(self, seen, stop):
        if stop not in self._known:
            self._known[stop] = expected(self._exports, self._trust, stop)
        figures, ranked = self._known[stop]
        names = [name for name, _, _ in seen["figures"]]
        found = [f"{name} is missing" for name in figures if name not in names]
        for name, text, unit in seen["figures"]:
            if name not in figures:
                found.append(f"{name} is not known to the test")
            elif not reads_as(text, unit, figures[name]):
                found.append(f"{name} reads {text!r} {unit or ''}, not {figures[name]}")
        order = [name.removeprefix("ranked/") for name in names if name.startswith("ranked/")]
        if order != ranked:
            found.append(f"the ranking is {order}, not {ranked}")
        if seen["period"] != (None if stop.is_whole else " – ".join(map(_clock, stop.covered_s))):
            found.append(f"the period is {seen['period']}, not {stop.covered_s}")
        return found

    def check(self, page, stop):
        """Waits until the page shows the stop, and returns what it shows."""
        deadline = time.monotonic() + PATIENCE_S / 8
        while (faults := self.faults(seen := page.evaluate(_READ), stop)) or seen["isBusy"]:
            assert time.monotonic() < deadline, "\n".join([str(stop), page.url, *faults])
            page.wait_for_timeout(30)
        return seen

    def faults_now(self, page, stop):
        return self.faults(page.evaluate(_READ), stop)


class Moves:
    """Each does one thing on the page and returns the new stop, or None where it cannot be done."""

    def __init__(self, dashboard, chance):
        self._dashboard, self._page, self._chance = dashboard, dashboard.page, chance

    def _other(self, options, *taken):
        return self._chance.choice([each for each in options if each not in taken])

    def _press(self, group, name):
        self._page.get_by_role("group", name=group).get_by_role("button", name=name, exact=True).click()

    def _find(self, text):
        field = self._page.get_by_label("Find a street or segment")
        field.fill(text)
        field.press("Enter")

    def view(self, stop):
        self._dashboard.go_to("Map" if stop.comparing else "Compare")
        return stop._replace(comparing=not stop.comparing)

    def run(self, stop):
        run = self._other(RUNS, stop.run)
        self._page.get_by_role("combobox", name="Scenario" if stop.comparing else "Run").select_option(run)
        return stop._replace(run=run, at=stop.at if stop.comparing else None)

    def base(self, stop):
        if stop.comparing:
            base = self._other(RUNS, *stop.runs)
            self._page.get_by_role("combobox", name="Baseline").select_option(base)
            return stop._replace(base=base)
        return None

    def quantity(self, stop):
        quantity = self._other(_QUANTITIES, stop.quantity)
        self._press("Pollutant", _QUANTITIES[quantity])
        return stop._replace(quantity=quantity)

    def measure(self, stop):
        measure = self._other(_MEASURES, stop.measure)
        self._press("Measure", _MEASURES[measure])
        return stop._replace(measure=measure)

    def span(self, stop):
        if not stop.is_whole:
            span = self._other(_SPANS, stop.span)
            self._press("Length of the period", _SPANS[span])
            return stop._replace(span=span)
        return None

    def time(self, stop):
        if not stop.is_whole:
            first_s, last_s = stop.extent_s
            at = self._other(range(first_s + 10, last_s, 10), stop.period_s[1], stop.at)
            self._page.get_by_role("slider").press("Shift")  # a gesture of its own, for Back
            self._page.get_by_role("slider").fill(str(at))
            return stop._replace(at=at)
        return None

    def whole(self, stop):
        if stop.comparing:
            self._dashboard.press("Compare the time that they share" if stop.whole else "Take each run whole")
            return stop._replace(whole=not stop.whole)
        return None

    def street(self, stop):
        self._find(street := self._other([MAIN, SIDE], stop.street))
        return stop._replace(street=street, segment=None)

    def segment(self, stop):
        self._find(segment := self._other(roads_of(stop.run).index, stop.segment))
        return stop._replace(segment=segment, street=None)

    def network(self, stop):
        if stop.segment or stop.street:
            self._dashboard.press("Back to the whole network")
            return stop._replace(segment=None, street=None)
        return None

    def listing(self, stop):
        self._dashboard.press("Show as a map" if stop.listed else "Show as a ranked list")
        return stop._replace(listed=not stop.listed)

    def walk(self, stop):
        """Every move once, and then again in another order. A move waits until it can be done."""
        moves = [self.view, self.run, self.base, self.quantity, self.measure, self.span, self.time]
        moves += [self.whole, self.street, self.segment, self.network, self.listing]
        waiting = []
        while True:
            for move in list(waiting):
                if reached := move(stop):
                    waiting.remove(move)
                    yield (stop := reached)
                    break
            else:
                waiting += [move for move in self._chance.sample(moves, len(moves)) if move not in waiting]
