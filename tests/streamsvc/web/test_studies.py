"""A study in Compare, against the study's own tables, layers and report. The service has no runs."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pandas as pd
import pytest
from lxml import html
from playwright.sync_api import expect

from streamsvc.analysis.compare.findings import Findings, hand_over
from streamsvc.analysis.study.folder import OutputFolder
from streamsvc.service.config import Config
from streamsvc.web import studies
from tests.browser import Dashboard
from tests.running import Served, until
from tests.streamsvc import village
from tests.streamsvc.analysis.compare.test_findings import PLAN, STEADY, read, variant
from tests.streamsvc.village import FORMULA, MARKUP

ASKED = {"study": "out", "variant": PLAN}
BROKEN = {"unfinished": "is unfinished", "cut": "is damaged", "empty": "holds no study", "gone": "not exist"}

_COLOURS_ACROSS = """(canvas, top) => {
    const { data } = canvas.getContext("2d").getImageData(0, top, canvas.width, 1);
    return Array.from({ length: canvas.width }, (_, at) => data.subarray(4 * at, 4 * at + 4).join());
}"""
GREY = "188,193,204,255"  # the middle of the ramp


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    network = village.write_network(folder)
    (today, _), (plan, _) = (variant(folder, name, name == PLAN, network) for name in ("today", PLAN))
    longer = folder / "longer.net.xml"
    longer.write_text(network.read_text().replace('length="100.0"', 'length="150"'))
    variants = [plan, replace(today, name="same"), replace(today, name="longer", network=longer)]
    hand_over(Findings("A plan", today, variants, {}, [MARKUP]), folder / "out")

    for name in ("unfinished", "cut", "flipped"):
        shutil.copytree(folder / "out", folder / name)
    (folder / "unfinished" / ".streamsvc-study.json").write_text("[]")
    with pytest.raises(KeyboardInterrupt), OutputFolder(folder / "unfinished", [], False).writing_results():
        raise KeyboardInterrupt
    whole = (folder / "out/dashboard.zip").read_bytes()
    (folder / "cut/dashboard.zip").write_bytes(whole[: len(whole) // 2])
    at = whole.index(b"changes-0.arrow") + 500
    (folder / "flipped/dashboard.zip").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    (folder / "empty").mkdir()
    return folder / "out"


@pytest.fixture(scope="module")
def served(out):
    flags = [word for name in ("out", *BROKEN, "flipped") for word in ("--study", out.parent / name)]
    with Served(out.parent, *flags) as served:
        yield served


def streets_in_layer(out):
    with closing(sqlite3.connect(out / "layers.gpkg")) as layers:
        name = f"changes {PLAN}".replace('"', '""')
        return pd.read_sql(f'SELECT * FROM "{name}"', layers, index_col="segment")


def test_the_streets_are_those_of_the_studys_files(served, out):
    totals = read(out / "changes.csv").query("variant == @PLAN and quantity == 'nox_g' and segment != ''")
    totals["segment"] = totals.segment.str.removeprefix("'")  # which keeps a formula from a spreadsheet
    rates = streets_in_layer(out).rename(columns=lambda name: name.removeprefix("nox_"))
    rates = rates.rename(
        columns={"baseline_nox_g_km_h": "baseline_mean", "variant_nox_g_km_h": "variant_mean"}
    )
    for measure, theirs in (("total", totals.set_index("segment")), ("km_h", rates)):
        found = served.get("study/segments", **ASKED, quantity="nox_g", measure=measure)
        ours = pd.DataFrame(found["columns"]).set_index("segment")
        assert set(ours.index[: found["ranked"]]) == {FORMULA, MARKUP}
        ours = ours.loc[theirs.index]
        assert list(ours.changed) == list(theirs.changed.astype(bool))
        for own, other in (("before", "baseline_mean"), ("after", "variant_mean")):
            assert list(ours[own]) == pytest.approx(list(theirs[other]), rel=1e-12)
        for name in ("change", "low", "high"):
            finite = theirs[f"{name}_pct"].where(theirs[f"{name}_pct"].abs() < 1e300)
            assert list(100 * ours[name]) == pytest.approx(list(finite), rel=1e-12, nan_ok=True)


def test_a_rebuilt_segment_says_so(served, out):
    def notes(segment):
        return served.get("study/changes", study="out", variant="longer", segment=segment)["notes"]

    assert notes("007") == ["The road is 150 m long, against the baseline's 100 m."]
    assert notes(FORMULA) == notes("") == []
    assert "differs for 1 of the segments (007)" in " ".join(served.get("study", study="out")["warnings"])


def test_the_answers_are_what_openapi_says(served):
    query = ASKED | {"quantity": "nox_g", "measure": "total"}
    routes = {"studies": studies.Studies, "study": studies.Study, "study/changes": studies.Changes}
    for path, model in (routes | {"study/segments": studies.StreetChanges}).items():
        found = served.get(path, **query)
        assert model.model_validate(found).model_dump() == found


def test_what_cannot_be_opened_says_why(served, out):
    for name, cause in BROKEN.items():
        assert cause in served.get("study", study=name)["trouble"]

    def refusal(path, **query):
        response = served.http.get(f"/api/v1/{path}", params=ASKED | query)
        assert response.status_code in (404, 422)
        return response.json()["detail"]

    assert "is damaged" in refusal("study/changes", study="flipped")
    assert "is unfinished" in refusal("study/file", study="unfinished", file="changes.csv")
    assert "no study named" in refusal("study", study=str(out))
    assert "Input should be" in refusal("study/file", file="dashboard.zip")
    assert "no variant" in refusal("study/changes", variant="other")
    assert "gives only" in refusal("study/segments", quantity="nox_g", measure="vehicle_km")


def test_folders_are_named_apart_and_hold_from_the_settings_file(tmp_path):
    (tmp_path / "serve.toml").write_text('studies = ["north/out", "south/out", "south/../south/out"]')
    folders = Config.load(tmp_path / "serve.toml", {}).study_folders
    assert folders == {name: tmp_path.resolve() / name for name in ("north/out", "south/out")}


def in_report(out, table, row):
    """The cells of the first such row."""
    rows = html.parse(out / "report.html").xpath("//table[.//th[starts-with(., $table)]]//tr", table=table)
    cells = ([cell.text_content().replace("-", "−") for cell in each] for each in rows)
    return next(each for each in cells if each[0].startswith(row) and len(each) > 4 and "to" in each[4])


def test_the_page_shows_the_reports_figures(browser, served, out):
    with Dashboard(browser, served.url) as dashboard:
        page, panel = dashboard.page, dashboard.panel

        def figure(name):
            return page.locator(f'[data-figure="{name}"]')

        page.get_by_role("link", name="open the study").click()
        _, _, _, change, interval, per_km = in_report(out, "Whole network", "NOx")
        for name in ("hero/change", "change/total/nox_g"):
            expect(figure(name)).to_have_text(change)
        for name in ("hero/interval", "interval/total/nox_g"):
            expect(figure(name)).to_have_text(interval)
        assert per_km.startswith(figure("per-km/change").inner_text())
        expect(panel).to_contain_text(MARKUP)  # the study's warning
        expect(page.get_by_role("group", name="Measure").get_by_role("button")).to_have_text(
            ["g/km/h", "Total"]
        )

        # Of the four roads, the northernmost rises and the next falls. The others are grey.
        expect(page.locator(".legend")).to_contain_text("no clear change")
        coloured = until(dashboard.coloured)
        assert coloured[0]["r"] > coloured[0]["b"]
        assert coloured[-1]["r"] < coloured[-1]["b"]
        height_px = dashboard.map.bounding_box()["height"]
        assert coloured[-1]["y"] < height_px * (1 / 24 + 11 / 12 * 330 / 490) + 10
        assert GREY in page.locator("canvas.roads").evaluate(_COLOURS_ACROSS, round(0.72 * height_px))
        dashboard.click_map(coloured[-20])
        _, before, _, change, interval = in_report(out, "Largest falls in NOx", f"Via {FORMULA}")
        expect(figure("hero/change")).to_have_text(change)
        expect(figure("hero/interval")).to_have_text(interval)
        assert float(figure("hero/before").inner_text().split()[0]) == pytest.approx(float(before), rel=0.005)

        assert not streets_in_layer(out).nox_changed[STEADY]
        page.get_by_label("Find a street or segment").press_sequentially(f"{STEADY}\n")
        expect(panel).to_contain_text("No clear change")

        with page.expect_download() as saved:
            dashboard.press("Table (CSV)")
        assert saved.value.path().read_bytes() == (out / "changes.csv").read_bytes()
        page.get_by_label("Variant").select_option("same")
        expect(figure("hero/change")).to_have_text("0.0%")
        page.get_by_label("Variant").select_option("longer")
        page.get_by_label("Find a street or segment").fill("007")
        page.keyboard.press("Enter")
        expect(panel.locator(".lead")).to_contain_text("The road is 150 m long")
        page.get_by_label("Study").select_option("unfinished")
        expect(page.locator(".notice")).to_contain_text("The study is unfinished")
