"""What a study hands over, from invented window rows whose sums pandas and scipy work out again."""

import json
import re
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyproj
import pytest
from lxml import html
from scipy import stats

from streamsvc.analysis.compare.changes import Comparison
from streamsvc.analysis.compare.findings import Findings, Period, Variant, Year, dossier_of, hand_over
from streamsvc.analysis.compare.profiles import profile
from streamsvc.analysis.compare.sides import Side
from streamsvc.analysis.compare.text import changed_streets
from streamsvc.pipeline.trust import shares
from tests import browser, legibility, needs
from tests.streamsvc import village
from tests.streamsvc.village import FORMULA, LENGTHS_M, MARKUP, OFFSET, command, refusal

SEEDS, HOURS = 6, 0.5
PLAN = '<b>"plan'
STEADY, RARE = "-123#0", "007"
ZONES = {FORMULA: "centre + ring", STEADY: "ring"}
AMOUNTS = ["vehicle_s", "distance_km", "co2_g", "nox_g", "pm_g"]


def rows_of(seed, is_plan):
    """The plan halves NOx where its zones overlap, and adds a third on another road. PM has no data."""
    shared, own = np.random.default_rng(seed), np.random.default_rng([seed, is_plan])
    rows = []
    for begin_s in (0, 900):
        for segment, length_m in LENGTHS_M.items():
            for from_m in range(0, int(length_m), 100):
                size = shared.uniform(8, 12) * own.uniform(0.98, 1.02) * (1 + from_m / 100)
                factor = {FORMULA: 0.5, MARKUP: 4 / 3}.get(segment, 1) if is_plan else 1
                place = {"segment": segment, "from_m": float(from_m), "to_m": min(from_m + 100.0, length_m)}
                amounts = dict(
                    zip(AMOUNTS, [size, size / 100, 1e5 * size, factor * size, np.nan], strict=True)
                )
                zone = {"zone": ZONES.get(segment, "")} if is_plan else {}
                if segment != RARE or (seed + is_plan) % 3 == 0:
                    rows.append(place | zone | {"begin_s": begin_s, "end_s": begin_s + 900} | amounts)
    return pd.DataFrame(rows).assign(covered_share=1.0)


def variant(folder, name, is_plan, network):
    seeds = [rows_of(seed, is_plan) for seed in range(SEEDS)]
    files = [folder / f"{'plan' if is_plan else 'today'}-{seed + 7}.parquet" for seed in range(SEEDS)]
    for rows, path in zip(seeds, files, strict=True):
        rows.to_parquet(path)
    trust = shares({"counted_mm": 1000, "counted_ug": 1000, "capped_mm": 123})
    facts = {"Fleet": {MARKUP: MARKUP} | ({"buses": "electric"} if is_plan else {"start": "cold"})}
    return Variant(
        name, [Period("", files, 3600 * HOURS, trust)], network, facts=facts, description=f"It is {name}."
    ), seeds


def by_seed(seeds, segments=LENGTHS_M, amount="nox_g"):
    return np.array([rows[amount][rows.segment.isin(list(segments))].sum() for rows in seeds])


def read(path):
    return pd.read_csv(path, dtype={"segment": str, "period": str}).fillna({"segment": "", "period": ""})


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("findings")
    network = village.write_network(folder)
    (today, before), (plan, after) = (
        variant(folder, name, name == PLAN, network) for name in ("today", PLAN)
    )
    findings = Findings(
        MARKUP, today, [plan], {"Inputs": {"seeds": "6"}}, [MARKUP], {"high": [STEADY, FORMULA]}
    )
    text = hand_over(findings, folder / "out")
    return SimpleNamespace(
        folder=folder, out=folder / "out", findings=findings, before=before, after=after, text=text
    )


def assert_change(row, before, after):
    assert (row.baseline_mean, row.variant_mean) == pytest.approx((before.mean(), after.mean()))
    assert row.change_pct == pytest.approx(100 * (after.mean() / before.mean() - 1))
    for bound_pct in (row.low_pct, row.high_pct):
        assert stats.ttest_rel(after, (1 + bound_pct / 100) * before).pvalue == pytest.approx(0.05)


def test_the_changes_of_the_network_and_of_each_segment(study):
    changes = read(study.out / "changes.csv").set_index(["quantity", "segment"])
    assert changes.index.is_unique
    assert set(changes.variant) == {PLAN}
    nox = changes.loc["nox_g"]
    for name, segments in {"": LENGTHS_M, STEADY: [STEADY], f"'{FORMULA}": [FORMULA]}.items():
        assert_change(nox.loc[name], by_seed(study.before, segments), by_seed(study.after, segments))
    assert set(nox.index[nox.changed.astype(bool)]) == {"", f"'{FORMULA}", MARKUP}
    assert nox.baseline_mean[RARE] == pytest.approx(by_seed(study.before, [RARE]).sum() / SEEDS)
    assert changes.loc["pm_g", "baseline_mean":"p_value"].isna().all(axis=None)
    assert "nox_g is clearly lower on 1 and clearly higher on 1 of 4 street segments.\n" in study.text
    assert study.text.endswith(f"Warnings\n  {MARKUP}")


def test_the_plans_zone_holds_for_the_baseline_too(study):
    zones = read(study.out / "zones.csv").query("quantity == 'nox_g' and zone == 'centre'").set_index("part")
    for part, segments in {"inside": [FORMULA], "outside": [STEADY, MARKUP, RARE]}.items():
        assert_change(zones.loc[part], by_seed(study.before, segments), by_seed(study.after, segments))
    ring = read(study.out / "zones.csv").query("quantity == 'nox_g' and zone == 'ring'").iloc[0]
    assert_change(ring, *(by_seed(seeds, [FORMULA, STEADY]) for seeds in (study.before, study.after)))


def test_a_route_has_its_change_in_every_output(study):
    row = read(study.out / "routes.csv").set_index(["route", "quantity"]).loc["high", "nox_g"]
    assert_change(row, *(by_seed(seeds, [STEADY, FORMULA]) for seeds in (study.before, study.after)))
    assert (row.changed, row.baseline_length_m, row.variant_length_m) == (True, 530, 530)
    interval = f"{row.low_pct:+.1f}% to {row.high_pct:+.1f}%"
    assert f"nox_g along high: {row.change_pct:+.1f}% ({interval})\n" in study.text
    page = page_of(study.out)
    assert (
        f"Along high, NOx falls by {-row.change_pct:.1f}% ({interval})."
        in page.find(".//section").text_content()
    )
    assert cells(page, "high")[0][3:] == [f"{row.change_pct:+.1f}%", interval]
    with closing(sqlite3.connect(study.out / "layers.gpkg")) as database:
        found = database.execute("SELECT route, low_pct FROM routes WHERE quantity = 'nox_g'").fetchall()
    assert found == [("high", pytest.approx(row.low_pct))]


def test_a_route_without_traffic_is_warned_of(study):
    cautions = dossier_of(replace(study.findings, routes={"lane": ["unused"]})).cautions()
    assert "The route lane has no traffic on either side." in cautions


def test_a_zones_segment_that_the_plan_empties_counts_inside_or_is_warned_of(study, tmp_path):
    files = [tmp_path / f"{seed}.parquet" for seed in range(SEEDS)]
    for rows, path in zip(study.after, files, strict=True):
        rows[rows.segment != MARKUP].to_parquet(path)
    plan = replace(study.findings.variants[0], periods=[Period("", files, 1)], zones={"centre": []})
    text = hand_over(replace(study.findings, variants=[plan]), tmp_path)
    assert "may lie in a zone" in text
    share = (
        by_seed(study.before, [MARKUP], "distance_km").sum()
        / by_seed(study.before, amount="distance_km").sum()
    )
    assert f"{share:.0%} of one side's distance is on segments that the other does not use" in text
    assert read(tmp_path / "zones.csv").query("quantity == 'nox_g'").baseline_mean.all()  # rows fill the zone
    plan = replace(plan, zones={"centre": [FORMULA, MARKUP], "ring": [FORMULA, STEADY]})
    assert "may lie in a zone" not in hand_over(replace(study.findings, variants=[plan]), tmp_path)
    row = read(tmp_path / "zones.csv").query("quantity == 'nox_g' and zone == 'centre'").iloc[0]
    assert_change(row, by_seed(study.before, [FORMULA, MARKUP]), by_seed(study.after, [FORMULA]))


def test_a_profile_has_each_pieces_rate_or_else_the_segments(study):
    before, after = dossier_of(study.findings).cases[0].sides
    whole = replace(before, places=[each.drop_columns(["from_m", "to_m"]) for each in before.places])
    bounds_m, (plain, pieces), starts_m = profile([whole, after], [STEADY, FORMULA], "nox_g")
    assert (bounds_m.tolist(), starts_m.tolist()) == ([0, 100, 200, 280, 380, 480, 530], [0, 280])
    rows = study.after[2].groupby(["segment", "from_m"]).nox_g.sum()
    assert pieces[:, 2] == pytest.approx([*rows[STEADY], *rows[FORMULA]] / np.diff(bounds_m) * 1000 / HOURS)
    assert plain[4] == pytest.approx(by_seed(study.before, [FORMULA]) / 0.25 / HOURS)


def features(path, layer):
    """As GDAL reads them."""
    command = [needs.program("ogr2ogr"), "-f", "GeoJSON", "/vsistdout/", path, layer]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)["features"]


def by_segment(path, layer):
    return {each["properties"]["segment"]: each for each in features(path, layer)}


def described(path):
    done = subprocess.run([needs.program("ogrinfo"), "-al", path], capture_output=True, text=True, check=True)
    assert not done.stderr
    return done.stdout


def in_degrees(line):
    to_degrees = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform
    return np.array([to_degrees(x - OFFSET[0], y - OFFSET[1]) for x, y in line])


def test_gdal_opens_the_layers_at_their_place_on_the_earth(study):
    path = study.out / "layers.gpkg"
    text = described(path)
    assert 'ID["EPSG",4326]' in text
    assert {"emissions today", f"changes {PLAN}", "network", "zones"} < set(
        re.findall("Layer name: (.*)", text)
    )
    road = by_segment(path, f"changes {PLAN}")[FORMULA]
    assert road["geometry"]["coordinates"] == pytest.approx(in_degrees(village.ROADS[FORMULA]), abs=1e-7)
    before, after = (by_seed(seeds, [FORMULA]).mean() / 0.25 / HOURS for seeds in (study.before, study.after))
    found = SimpleNamespace(**road["properties"])
    assert (found.baseline_nox_g_km_h, found.variant_nox_g_km_h) == pytest.approx((before, after))
    assert (found.nox_change_pct, found.nox_changed) == (pytest.approx(100 * (after / before - 1)), True)
    assert (found.street, found.zone, found.pm_changed) == (f"Via {FORMULA}", "centre, ring", None)
    assert by_segment(path, "emissions today")[FORMULA]["properties"]["nox_g_km_h"] == pytest.approx(before)


def test_each_piece_has_its_line_and_its_rate(study):
    pieces = features(study.out / "layers.gpkg", "pieces today")
    (last,) = [each for each in pieces if each["properties"]["to_m"] == LENGTHS_M[FORMULA]]
    assert last["geometry"]["coordinates"] == pytest.approx(in_degrees([(290, 300), (330, 330)]), abs=1e-7)
    grams = by_seed([rows[rows.from_m == 200] for rows in study.before], [FORMULA]).mean()
    assert last["properties"]["nox_g_km_h"] == pytest.approx(grams / 0.05 / HOURS)


def with_networks(findings, baseline, variant):
    variants = [replace(findings.variants[0], network=variant)]
    return replace(findings, baseline=replace(findings.baseline, network=baseline), variants=variants)


def test_a_network_without_a_place_keeps_its_metres_and_none_gives_tables(study, tmp_path):
    plain = tmp_path / "plain.net.xml"
    plain.write_text(re.sub("<location.*?>", "", study.findings.baseline.network.read_text()))
    hand_over(with_networks(study.findings, plain, plain), tmp_path)
    text = described(tmp_path / "layers.gpkg")
    assert "LINESTRING (130 180,330 330)" in text
    assert "Cartesian" in text
    assert 'EPSG",4326' not in text
    assert "The route high has no profile" in hand_over(with_networks(study.findings, None, None), tmp_path)
    assert "LINESTRING" not in described(tmp_path / "layers.gpkg")


def test_a_road_of_twice_the_length_has_half_the_rate(study, tmp_path):
    longer = tmp_path / "longer.net.xml"
    longer.write_text(study.findings.baseline.network.read_text().replace('length="280.0"', 'length="560"'))
    text = hand_over(with_networks(study.findings, study.findings.baseline.network, longer), tmp_path)
    assert "The length differs for 1 of the segments" in text
    with closing(sqlite3.connect(tmp_path / "layers.gpkg")) as database:
        rates_pct = dict(database.execute('SELECT segment, nox_change_pct FROM "changes <b>""plan"'))
    before, after = (by_seed(seeds, [STEADY]).mean() for seeds in (study.before, study.after))
    assert rates_pct[STEADY] == pytest.approx(100 * (after / 2 / before - 1))


def test_a_rebuilt_segment_is_not_squeezed_into_the_profile_and_its_route_is_warned_of(study, tmp_path):
    network, shorter = study.findings.baseline.network, tmp_path / "shorter.net.xml"
    shorter.write_text(network.read_text().replace('length="280.0"', 'length="200"'))
    findings = with_networks(study.findings, network, shorter)
    bounds_m, (before, after), _ = profile(dossier_of(findings).cases[0].sides, [STEADY, FORMULA], "nox_g")
    assert bounds_m.tolist() == [0, 100, 200, 280, 380, 480, 530]
    assert not np.isnan(before).any()
    assert np.isnan(after[:, 0]).tolist() == [True] * 3 + [False] * 3
    text = hand_over(findings, tmp_path)
    assert f"The profile of high leaves out {PLAN} on {STEADY}," in text
    assert "The route high is 450 m against the baseline's 530 m" in text
    assert "on 450 m against the baseline's 530 m" in page_of(tmp_path).find(".//section").text_content()


def page_of(folder):
    return html.fromstring((folder / "report.html").read_bytes())


def cells(page, first):
    return [[cell.text_content() for cell in row] for row in page.xpath("//tr[td[1] = $first]", first=first)]


def test_the_report_answers_first_and_colours_only_what_is_no_chance(study):
    page = page_of(study.out)
    assert page.findtext(".//h1") == MARKUP
    assert not page.xpath("//script | //img | //link | //@src | //@href | //@onerror")
    answer = page.find(".//section").text_content()
    fall_pct = 100 * (1 - by_seed(study.after).mean() / by_seed(study.before).mean())
    assert f"{PLAN}: It is {PLAN}.NOx falls by {fall_pct:.1f}%, and CO₂ shows no clear change." in answer
    assert "do not cover the error of the emission factors" in answer
    for label, expected in (("NOx", {"--unclear": 2, "--c0": 1, "--c1": 1}), ("CO₂", {"--unclear": 4})):
        roads = page.xpath(f"//svg[@aria-label = 'Map: Change in {label}']/path[contains(@style, 'colour')]")
        assert {
            re.search(r"var\((.*?)\)", each.get("style"))[1]: each.get("d").count("M") for each in roads
        } == expected
    assert page.xpath("//figcaption/b[. = 'NOx along high']")
    assert cells(page, "today")[-1][4] == "12.3%"
    assert page.xpath("//div[dt = $label]/dd/text()", label=MARKUP) == [MARKUP]
    (differences,) = page.xpath("//div[contains(h3, 'where it differs')]/dl")
    assert list(differences.itertext()) == ["Fleet: buses", "electric", "Fleet: start", "not given"]


def with_year(variant, seeds):
    """Each hour is two of the simulation, and twice that in February."""
    weights = np.where((np.arange(8784) // 24 >= 31) & (np.arange(8784) // 24 < 60), 4.0, 2.0)
    totals = [
        (weights.sum() * rows.groupby("segment")[AMOUNTS].sum(min_count=1)).reset_index() for rows in seeds
    ]
    course = pa.table({name: weights * by_seed(seeds, amount=name).mean() for name in AMOUNTS})
    year = Year([pa.Table.from_pandas(each) for each in totals], course, {"cold starts": {"nox_g": 1000.0}})
    return replace(
        variant, periods=[replace(variant.periods[0], name=name) for name in ("peak", "night")], year=year
    )


@pytest.fixture(scope="module")
def annual(study):
    baseline, plan = (
        with_year(study.findings.baseline, study.before),
        with_year(study.findings.variants[0], study.after),
    )
    findings = replace(study.findings, baseline=baseline, variants=[plan])
    hand_over(findings, study.folder / "year")
    return findings


def test_a_year(study, annual):
    out, times = study.folder / "year", 2 * 8784 + 2 * 29 * 24
    changes = read(out / "changes.csv").query("quantity == 'nox_g' and segment == ''").set_index("period")
    assert list(changes.index) == ["peak", "night", "year"]
    assert_change(changes.loc["year"], times * by_seed(study.before), times * by_seed(study.after))
    totals = read(out / "totals.csv").set_index(["variant", "period", "segment", "quantity"])
    grams = times * by_seed(study.before, [STEADY])
    expected = grams.mean(), *stats.ttest_1samp(grams, 0).confidence_interval()
    assert totals.loc["today", "year", STEADY, "nox_g"][:3].tolist() == pytest.approx(expected)
    assert "year" in set(read(out / "zones.csv").period)
    (street,) = [row for row in cells(page_of(out), f"Via {STEADY} ({STEADY})") if row[1] == "280"]
    assert float(street[2].replace(",", "")) == pytest.approx(grams.mean() / 0.28 / 8784, rel=1e-3)
    assert float(street[3].split()[0].replace(",", "")) == pytest.approx(grams.mean() / 1000, rel=1e-3)


def test_a_study_without_variants_is_an_inventory(study, annual, tmp_path):
    text = hand_over(replace(annual, variants=[]), tmp_path)
    assert text.startswith("today (year)")
    assert read(tmp_path / "changes.csv").empty
    grams = (2 * 8784 + 2 * 29 * 24) * by_seed(study.before, [STEADY, FORMULA]).mean()
    assert re.search(f"nox_g along high +{grams:,.0f} ±", text)
    assert cells(page_of(tmp_path), "high")[0][2].startswith(f"{grams / 1000:,.0f}")
    assert page_of(tmp_path).xpath("//figcaption/b[. = 'NOx along high (peak)']")


def test_traffic_without_data_gets_one_line_for_all_variants_and_periods(study, annual, tmp_path):
    def covering(variant, shares):
        periods = []
        for period, share in zip(variant.periods, shares, strict=True):
            study.before[0].assign(covered_share=share).to_parquet(path := tmp_path / f"{share}.parquet")
            periods.append(replace(period, files=[path]))
        return replace(variant, periods=periods, year=None)

    today, plan = covering(annual.baseline, [0.995, 0.994]), covering(annual.variants[0], [0.996, 0.993])
    cautions = dossier_of(replace(annual, baseline=today, variants=[plan])).cautions()
    (line,) = [each for each in cautions if "known for only" in each]
    assert line.startswith(f"In {PLAN} (night), some pollutants are known for only 99.3% of the traffic")
    assert "elsewhere for 99.4% to 99.6%" in line
    assert "trams" in line


@pytest.mark.parametrize(
    ("factors", "streets", "is_said"),
    [
        ([0.99, 1, 1.01], 5, False),  # precisely no change
        ([0.7, 1, 1.3], 5, True),  # too vague
        ([1.015, 1.02, 1.025], 20, True),  # each passes its own test, but not that of the whole map
    ],
)
def test_unmarked_streets_are_put_down_to_few_seeds_where_that_is_likely(factors, streets, is_said):
    def side(seeds):
        """The factors hold for four streets."""
        ones = np.ones(streets)
        rows = {"segment": list(map(str, range(streets))), "vehicle_s": ones, "distance_km": ones}
        return Side("", [pa.table(rows | {"nox_g": [*[each] * 4, *ones[4:]]}) for each in seeds], None, 1)

    text = changed_streets(Comparison(side([1.0] * 3), side(factors), 0.05, {}), "nox_g", 5)
    assert "lower on 0 and clearly higher on 0" in text
    assert ("3 seeds are probably too few" in text) is is_said


def test_too_few_seeds_are_warned_of(study, tmp_path):
    def with_files(choose):
        today, plan = (
            replace(each, periods=[replace(each.periods[0], files=choose(each.periods[0].files))])
            for each in (study.findings.baseline, *study.findings.variants)
        )
        return hand_over(replace(study.findings, baseline=today, variants=[plan]), tmp_path)

    assert "In today, several seeds have the very same traffic" in with_files(lambda files: files[:2] * 2)
    assert "With one seed there are no intervals" in with_files(lambda files: files[:1])
    changes = read(tmp_path / "changes.csv").query("quantity == 'nox_g'")
    assert changes.change_pct.notna().all()
    assert changes[["low_pct", "high_pct", "changed", "seeds_needed"]].isna().all(axis=None)


def test_compare_takes_several_files_a_side_and_gives_what_a_study_does(study, tmp_path):
    listed = ",".join(map(str, study.findings.variants[0].periods[0].files))
    sides = study.folder / "today-*.parquet", listed, "--network", study.findings.baseline.network
    outputs = tmp_path / "all", tmp_path / "changes.parquet", tmp_path / "map.gpkg"
    text = command("compare", *sides, *(word for each in outputs for word in ("-o", each)))
    assert "95 % interval" in text
    for name in ("changes.csv", "zones.csv"):
        pd.testing.assert_frame_equal(
            *(read(each / name).drop(columns="variant") for each in (outputs[0], study.out))
        )
    assert pd.read_parquet(outputs[1]).low_pct.tolist() == pytest.approx(
        read(study.out / "changes.csv").low_pct.tolist(), nan_ok=True
    )
    assert "nox_g_km_h (Real)" in described(outputs[2])
    assert "the baseline has 6 runs and the scenario 1" in refusal("compare", sides[0], listed.split(",")[0])
    assert "already an input" in refusal("compare", *sides, "-o", study.folder / "today-8.parquet")


def test_the_report_is_legible_on_screen_and_on_paper(study, annual):
    with browser.chromium() as chromium:
        page = chromium.new_page()
        for folder in (study.out, study.folder / "year"):
            page.goto((folder / "report.html").as_uri())
            assert legibility.flaws_of_report(page) == []
