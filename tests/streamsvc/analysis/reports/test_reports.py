import re
from xml.etree import ElementTree

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamsvc.analysis.reports import page
from streamsvc.analysis.reports.plots import Series, plot

HOSTILE = '<script>alert("x")</script>'


def drawn(figure, kind):
    return [
        path.get("d") for path in ElementTree.fromstring(figure).iter("path") if kind in path.get("class")
    ]


def test_text_stays_text_in_every_block():
    text = page.page(
        HOSTILE,
        HOSTILE,
        HOSTILE,
        page.verdict(HOSTILE, False, [HOSTILE]),
        page.key_figures({HOSTILE: HOSTILE}),
        page.section(HOSTILE, page.table([HOSTILE], [[HOSTILE], [page.badge(HOSTILE, True)]])),
        plot(HOSTILE, HOSTILE, HOSTILE, [Series(HOSTILE, [0, 1], [0, 1])]),
    )
    assert "<script" not in text
    assert '"x"' not in text
    assert text.count("&lt;script&gt;") == 19


def test_cells_are_formatted_by_kind():
    table = page.table(list("abcde"), [["x", 12345, np.float32(0.123456), None, np.nan]])
    cells = [cell.text for cell in ElementTree.fromstring(table).iter("td")]
    assert cells == ["x", "12,345", "0.1235", "no data", "no data"]


def test_a_point_lies_at_its_ticks():
    figure = plot("", "", "", [Series("", [0, 40, 100], [0, 6, 10], "points")])
    labels = {
        (text.text, text.get("text-anchor")): text for text in ElementTree.fromstring(figure).iter("text")
    }
    x, y = float(labels["40", "middle"].get("x")), float(labels["6", "end"].get("y")) - 4
    assert f"M{round(x)} {round(y)}h0" in drawn(figure, "points")[0]


def test_a_long_line_is_thinned_and_keeps_its_peak_and_its_gap():
    y = np.zeros(500_000)
    y[123_457], y[300_000:350_000] = 10, np.nan
    (line,) = drawn(plot("", "", "", [Series("", np.arange(len(y)), y)]), "line")
    assert len(line) < 40_000
    assert line.count("M") == 2
    assert len(set(re.findall(r" ([\d.]+)", line))) == 2


@given(st.lists(st.tuples(st.floats(), st.floats()), max_size=8), st.sampled_from(["line", "points"]))
def test_any_numbers_give_a_finite_picture(points, style):
    figure = plot("", "", "", [Series("", [x for x, _ in points], [y for _, y in points], style)])
    assert not re.search("nan|inf", "".join(drawn(figure, style)))
