import re
import sqlite3
import xml.etree.ElementTree as ET
from contextlib import closing
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import html

from streamsvc.errors import INPUT_ERRORS
from tests.streamsvc import village
from tests.streamsvc.village import FORMULA, LENGTHS_M, MARKUP, command, refusal

RUNS = {"today": village.traffic(), "<b>plan": village.traffic(7, bus="bus-electric")}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    network = village.write_network(folder)
    data = village.stored(folder, RUNS, network=network)

    def files(extension, *options):
        paths = [folder / f"{number}{extension}" for number in range(2)]
        for run, path in zip(RUNS, paths, strict=True):
            command("export", "--data", data, "--run", run, "-o", path, *options)
        return paths

    before, after = map(pd.read_parquet, files(".parquet"))
    return SimpleNamespace(
        data=data, network=network, files=files, before=before, after=after, runs=(*RUNS, "--data", data)
    )


def printed(text):
    """Each row's baseline, scenario and change in per cent."""
    rows = re.findall(r"^  (\w+) +(\S+) +(\S+) +(\S+)%", text, re.MULTILINE)
    return {name: [float(cell.replace(",", "")) for cell in cells] for name, *cells in rows}


def assert_totals(text, before, after):
    for amount in ("co2_g", "nox_g", "distance_km"):
        sums = before[amount].sum(), after[amount].sum()
        assert printed(text)[amount][:2] == pytest.approx(sums, rel=1e-3)
        assert printed(text)[amount][2] == pytest.approx(100 * (sums[1] / sums[0] - 1), abs=0.051)


def test_the_totals_are_those_of_the_window_rows(study):
    text = command("compare", *study.runs)
    assert_totals(text, study.before, study.after)
    assert "The distance driven differs by -27.9%" in text
    assert "In today, some pollutants are known for only 91.0% of the traffic" in text


@pytest.mark.parametrize(
    "export",
    [
        (".csv",),
        (".csv.gz", "--by-category"),
        (".arrow", "--every", 10),
        (".json",),
        (".jsonl", "--window", 120),
    ],
)
def test_files_give_what_runs_do(export, study):
    assert printed(command("compare", *study.files(*export))) == printed(command("compare", *study.runs))


@pytest.mark.parametrize(("chosen", "segment"), [(FORMULA, FORMULA), ("Via -123*", "-123#0")])
def test_one_street_and_a_part_of_the_time(chosen, segment, study):
    options = ("--network", study.network, "--segment", chosen, "--begin", 60, "--end", 180)
    parts = (
        rows[(rows.segment == segment) & rows.begin_s.isin([60, 120])] for rows in (study.before, study.after)
    )
    assert_totals(command("compare", *study.files(".csv"), *options), *parts)


def test_a_segment_that_matches_nothing_is_warned_of(study, tmp_path):
    files, options = study.files(".csv"), ("--segment", FORMULA, "--segment", "Via -132*", "--segment", "007")
    text = command("compare", *files, *options, "--begin", 120, "--network", study.network, "-o", tmp_path)
    assert re.findall("--segment (.*) adds nothing: (.*)", text) == [
        ("Via -132*", "the network has no such segment or street."),
        ("007", "it has no traffic on either side."),
    ]
    assert f"{FORMULA}, from 120" in (tmp_path / "report.html").read_text("utf-8")
    assert "street names need --network" in command("compare", *files, *options)


def renamed(study, folder, names):
    """Each side as two seeds."""
    for side, rows in (("before", study.before), ("after", study.after)):
        for seed in (1, 2):
            own = rows.assign(segment=rows.segment.replace(names), nox_g=rows.nox_g * (1 + seed / 1000))
            own.to_parquet(folder / f"{side}{seed}.parquet")
    return folder / "before?.parquet", folder / "after?.parquet"


def test_brackets_in_a_segment_are_literal(study, tmp_path):
    sides = renamed(study, tmp_path, {"unassigned": "b1[0]", MARKUP: "b10"})
    found = printed(command("compare", *sides, "--segment", "b1[0]"))["co2_g"][0]
    assert found == pytest.approx(study.before.co2_g[study.before.segment == "unassigned"].sum(), rel=1e-3)


def test_without_a_network_junctions_are_still_no_streets(study, tmp_path):
    text = command("compare", *renamed(study, tmp_path, {FORMULA: ":J1_0"}), "-o", tmp_path / "out")
    assert "of 3 street segments" in text
    assert ":J1_0" not in (tmp_path / "out/report.html").read_text("utf-8")
    with closing(sqlite3.connect(tmp_path / "out/layers.gpkg")) as database:
        layer = f"emissions {tmp_path / 'before?.parquet'}"
        assert database.execute(f'SELECT segment FROM "{layer}" WHERE junction').fetchall() == [(":J1_0",)]


def test_other_windows_and_groups_change_nothing(tmp_path):
    samples = [
        {name: value for name, value in each.items() if name != "class"}
        for each in village.traffic(until_s=60)
    ]
    options = village.write_samples(tmp_path / "samples.csv", samples), "--mix", "mean", "--extra", "all"
    command("run", *options, "-o", tmp_path / "a.parquet")
    command("run", *options, "--window", 20, "--by-fuel", "--by-stage", "-o", tmp_path / "b.parquet")
    before, after = (pd.read_parquet(tmp_path / f"{name}.parquet").benzo_a_pyrene_g.sum() for name in "ab")
    assert before != after
    command("compare", tmp_path / "a.parquet", tmp_path / "b.parquet", "-o", tmp_path / "changes.csv")
    assert set(pd.read_csv(tmp_path / "changes.csv").change_pct.dropna()) == {0}


def test_stored_runs_of_different_methods_are_warned_of(study, tmp_path):
    samples = village.traffic(until_s=60)
    village.stored(tmp_path, {"plain": samples})
    data = village.stored(tmp_path, {"other": samples}, mix="mean", no_repair=True, by_fuel=True)
    text = command("compare", "plain", "other", "--data", data)
    assert re.findall(r"The runs differ in (.*),", text) == [
        "--mix (mean against draw)",
        "--no-repair (on against off)",
    ]
    assert "The runs differ" not in command("compare", study.files(".csv")[0], "other", "--data", data)
    assert "The runs differ" not in command("compare", *study.runs)


def test_a_file_that_a_spreadsheet_saved(study, tmp_path):
    rows = study.after.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    total = "Total" + ";" * (study.after.shape[1] - 1) + "1"
    (tmp_path / "saved.csv").write_text(f"Plan B\n\n{rows}{total}\n", "utf-8-sig", newline="\r\n")
    text = command("compare", "today", tmp_path / "saved.csv", "--data", study.data)
    assert_totals(text, study.before, study.after)


def test_a_run_that_goes_on_cuts_the_other(study, tmp_path):
    data = village.stored(tmp_path, {"live": village.traffic(until_s=150)}, ended=False)
    text = command("compare", study.files(".parquet")[0], "live", "--data", data)
    assert_totals(text, *[study.before[study.before.end_s <= 120]] * 2)
    assert "compared up to 120 s" in text


def test_runs_of_different_days_are_taken_whole(study, tmp_path):
    study.after.assign(begin_s=study.after.begin_s + 86_400, end_s=study.after.end_s + 86_400).to_csv(
        tmp_path / "next.csv"
    )
    text = command("compare", "today", tmp_path / "next.csv", "--data", study.data, "-o", tmp_path / "r.html")
    assert_totals(text, study.before, study.after)
    assert "share no time" in text


def test_the_report_stands_alone_and_shows_names_as_text(study, tmp_path):
    command("compare", *study.runs, "--quantity", "co2_g", "-o", tmp_path / "report.html")
    page = html.fromstring((tmp_path / "report.html").read_bytes())
    assert page.findtext(".//h1") == "<b>plan against today"
    assert not page.xpath("//script | //img | //link | //@src | //@href | //@onerror")

    (row,) = page.xpath("//tr[td[1] = $title]", title=f"Via {MARKUP} ({MARKUP})")
    grams = (rows.co2_g[rows.segment == MARKUP].sum() for rows in (study.before, study.after))
    expected = [each / (LENGTHS_M[MARKUP] / 1000) / (300 / 3600) for each in grams]
    assert [float(cell.text.replace(",", "")) for cell in row[1:3]] == pytest.approx(expected, rel=1e-3)
    assert page.xpath("//tr[td[1] = 'bus']/td[5]")[0].text_content() == "-100.0%"

    picture = re.search('<svg[^>]*aria-label="Map.*?</svg>', (tmp_path / "report.html").read_text("utf-8"))[0]
    styles = [path.get("style", "") for path in ET.fromstring(picture).iter("path")]
    assert any("var(--c0)" in style for style in styles)  # falls
    assert not any("var(--c1)" in style for style in styles)


def test_what_cannot_be_compared_is_refused(study, tmp_path):
    table = study.files(".csv")[0]
    samples = village.write_samples(tmp_path / "samples.csv", RUNS["today"])
    study.before.assign(end_s=study.before.begin_s + 100).to_csv(tmp_path / "overlapping.csv")
    study.before.assign(vehicle_s=None).to_csv(tmp_path / "timeless.csv")
    (tmp_path / "cut.csv").write_bytes(table.read_bytes()[:-100])
    for arguments, cause in [
        ((table, tmp_path / "cut.csv"), "is cut off"),
        ((table, "nope.csv", "--data", study.data), "neither a file nor a run"),
        ((table, "nope", "--data", study.data), "there is no run named 'nope'"),
        ((table, samples), "has no column begin_s"),
        ((table, study.files(".xml")[0]), "reads window rows as one of"),
        ((table, tmp_path / "overlapping.csv"), "overlap and do not add up"),
        ((table, tmp_path / "timeless.csv"), "vehicle_s has a cell that is empty"),
        ((*study.runs, "--begin", 45), "multiple of 60 s"),
        ((*study.runs, "--begin", 6000), "no traffic in the time"),
        ((*study.runs, "--segment", "elsewhere"), "no traffic on the chosen segments"),
        ((*study.runs, "--quantity", "so2_g"), "is not in both"),
        ((*study.runs, "-o", tmp_path / "report.pdf"), "must end in .html"),
    ]:
        assert cause in refusal("compare", *arguments)


CELLS = st.sampled_from(
    ["0", "60", "120", "-60", "0.5", "1e-300", "1e29", "1e999", "nan", "", "x", '"', "=1"]
)


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(CELLS, st.sampled_from(["0,60", "60,120", "9,9", "1e20,2e20", ","]), *[CELLS] * 4),
        max_size=4,
    )
)
def test_garbage_gives_a_report_or_a_refusal(rows, study):
    path = study.data.parent / "garbage.csv"
    path.write_text(
        "\n".join(["segment,begin_s,end_s,vehicle_s,distance_km,nox_g,covered_share", *map(",".join, rows)])
    )
    try:
        text = command("compare", "today", path, "--data", study.data, "-o", path.with_suffix(".html"))
    except INPUT_ERRORS:
        return
    assert "nox_g" in text
    assert not re.search(r"\b(nan|inf)\b", text)
