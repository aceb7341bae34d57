"""Every kind of block and picture, with numbers and names that need much room."""

import numpy as np

from streamsvc.analysis.reports import page
from streamsvc.analysis.reports.maps import Spots, point_map, segment_map
from streamsvc.analysis.reports.plots import Series, heat_map, plot
from tests import legibility
from tests.browser import chromium

RANGES = [
    (0, 8),
    (0, 8_888_888),
    (-8_888_888, 0),
    (0, 8.8e13),
    (-8e-9, 8e-9),
    (1.79e9, 1.79e9 + 600),
    (0, 8e-4),
]
LINES = {
    "WOOLLOOMOOLOO WOMMA MEMORIAL WAY": np.array([[0, 0], [900.0, 30]]),
    "b": np.array([[0, 9.0], [9, 300]]),
}


def blocks():
    for good in (True, False, None):
        yield page.verdict("Verdict", good, ["A reason"])
        yield page.table(["Check"], [[page.badge("badge", good)]])
    verdicts = [page.badge("not exceeded at 18 of 18 places", True)] * 3
    yield page.figure_table(["Mean", *"ABC"], [["NO₂", *verdicts]])
    yield from (page.tag("b", "+8 %", class_=tone) for tone in ("rise", "fall", "unclear", "note"))
    plots = {
        small: [
            plot("Plot", "x, s", "Particles, 1/s", [Series("a", ends, ends)], small=small) for ends in RANGES
        ]
        for small in (False, True)
    }
    cells = [f"{-8888 * number:,}" for number in range(12)]
    yield from plots[False]
    yield page.side_by_side(*plots[True], heat_map("Map", "rpm", cells, "kW", cells, np.ones((12, 12))))
    for top in (8, 800_000, 8e13, 8e-5):
        values = dict.fromkeys(LINES, top)
        yield segment_map("Change", "particles per km and hour", LINES, values, top, named=list(LINES))
    dots = Spots(np.array([[0.0, 0], [900, 30]]), np.ones(2))
    names = dict(enumerate(reversed(LINES)))
    yield point_map(
        "Air", "µg/m³", LINES, (0, 80), cells=None, side_m=0, dots=dots, names=names, mark=(40, "limit")
    )


def test_no_text_is_faint_small_or_cut(tmp_path):
    page.write_page(tmp_path / "report.html", "Title", "Subtitle", *blocks())
    with chromium() as browser:
        shown = browser.new_page()
        shown.goto((tmp_path / "report.html").as_uri())
        assert legibility.flaws_of_report(shown) == []
