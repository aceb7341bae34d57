import hashlib
import os
import re
import shutil
import signal
import subprocess
import xml.etree.ElementTree as ET
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext

import pandas as pd
import pytest

from streamsvc.analysis.study.cautions import gathered
from streamsvc.analysis.study.conducting import Study
from streamsvc.errors import StreamsvcError
from streamsvc_models.fleet.catalogue import named_class
from tests import needs, towns
from tests.drivers.simulators.test_aimsun import POINTS, database
from tests.drivers.simulators.test_vissim import MODEL, english, record
from tests.running import until
from tests.streamsvc.analysis.study.studies import SMALL, conduct, direct, edit, planned
from tests.streamsvc.cluster.test_cluster import Cluster

ONE = SMALL.replace("seeds = 2", "seeds = 1")
VARIANTS = """
[variants.electric]
fleet = "electric.toml"
[variants.busier]
sumo = ["--scale", "1.2"]
"""
AMOUNTS = ["vehicle_s", "distance_km", "co2_g", "nox_g"]


@pytest.fixture
def town(town):
    (town / "electric.toml").write_text('default = "car-electric"')
    return town


def test_each_run_is_a_direct_one_without_its_warm_up(town):
    done = conduct(town, f"{SMALL}warm_up_s = 37\npiece = 50\nby_lane = true\n{VARIANTS}")
    assert done.simulated == [f"{name}, seed {seed}" for name in ("baseline", "busier") for seed in (1, 2)]
    assert len(done.evaluated) == 6

    means = {}
    for variant, fleet, scale in (
        ("baseline", "fleet", 1),
        ("electric", "electric", 1),
        ("busier", "fleet", 1.2),
    ):
        for seed in (1, 2):
            settings = {"fleet": town / f"{fleet}.toml", "window_s": 1, "piece_m": 50, "by_lane": True}
            steps = direct(town / "run.sumocfg", "--seed", seed, "--scale", scale, **settings)
            steps = steps[steps.begin_s >= 37].assign(begin_s=lambda rows: rows.begin_s // 60 * 60)
            rows, keys = (
                done.rows(f"{variant}/seed-{seed}"),
                ["begin_s", "segment", "lane", "from_m", "category"],
            )
            ours, theirs = (each.groupby(keys, dropna=False)[AMOUNTS].sum() for each in (rows, steps))
            pd.testing.assert_frame_equal(ours, theirs[theirs.vehicle_s > 0], rtol=1e-9)
            assert rows.data_begin_s.min() == 37
            means[variant] = means.get(variant, 0) + steps.co2_g.sum() / 2

    changes = done.table("changes.csv")
    network = changes[changes.segment.isna() & (changes.quantity == "co2_g")].set_index("variant")
    expected = {name: 100 * (means[name] / means["baseline"] - 1) for name in ("electric", "busier")}
    assert network.change_pct.to_dict() == pytest.approx(expected)
    assert "busier: The distance driven differs" in done.text
    report = (done.out / "report.html").read_text(encoding="utf-8")
    assert hashlib.sha256((town / "trips.xml").read_bytes()).hexdigest()[:20] in report
    assert "car-diesel-euro5 = 3, car-petrol-euro2 = 1" in report
    assert "--scale 1.2" in report
    assert str(town) not in report


def test_kept_trajectories_keep_types_parking_and_riders(town):
    (town / "trips.xml").write_text(
        """<routes><vType id="cab" emissionClass="PHEMlight5/PC_EU4_G" personCapacity="9" mass="1900"/>
        <personFlow id="p" begin="0" end="1" number="5" departPos="45">
        <ride from="B0C0" to="C1C2" arrivalPos="45" lines="L"/></personFlow>
        <flow id="f" type="cab" line="L" end="1" number="1" from="A0B0" to="A2A1">
        <stop edge="B0C0" endPos="50" duration="20"/>
        <stop edge="C1C2" endPos="50" duration="400" parking="true"/>
        </flow></routes>"""
    )
    done = conduct(town, 'scenario = "run.sumocfg"\nseeds = [7]')
    pd.testing.assert_frame_equal(done.rows("baseline/seed-7"), direct(town / "run.sumocfg", "--seed", 7))
    assert "Gridlock" not in done.text  # it is parked


def test_exactly_what_a_change_outdates_is_done_again(town):
    own = named_class("car-electric")
    (town / "own.json").write_text(own.model_dump_json())
    (town / "electric.toml").write_text('default = "own.json"')
    (town / "more.xml").write_text("<additional/>")
    edit(town / "types.xml", "</additional>", '<include href="more.xml"/></additional>')
    text = ONE + 'sumo = ["--end", "40"]' + VARIANTS
    every = ["baseline, seed 1", "busier, seed 1", "electric, seed 1"]

    def redone(folder=town):
        return conduct(folder, text)[2:]

    assert redone() == (every[:2], every)
    edit(town / "fleet.toml", "[types]", "# a comment\n[types]")
    (town / "trips.xml").touch()
    assert redone(shutil.copytree(town, town.with_name("moved"))) == ([], [])
    (town / "own.json").write_text(own.resized(2500, None).model_dump_json())
    assert redone() == ([], every[2:])
    edit(town / "fleet.toml", "euro5 = 3", "euro5 = 2")
    assert redone() == ([], every[:2])
    text = text.replace("1.2", "1.3")
    assert redone() == (every[1:2], every[1:2])
    (town / "more.xml").write_text('<additional><vType id="new"/></additional>')
    assert redone() == (every[:2], every)
    text = text.replace("seeds = 1", "seeds = 2").partition("[variants.busier]")[0]
    assert redone() == (["baseline, seed 2"], ["baseline, seed 2", "electric, seed 2"])
    assert sorted(path.name for path in (town / "out/runs").iterdir()) == ["baseline", "electric"]


def test_a_damaged_file_is_not_taken_as_done(town):
    first = conduct(town, ONE)
    rows = first.rows("baseline/seed-1")
    for path in (*first.out.rglob("*.parquet"), *first.out.rglob("*.arrows")):
        path.write_bytes(path.read_bytes()[:-200])
    again = conduct(town, ONE)
    assert again.simulated == again.evaluated == ["baseline, seed 1"]
    pd.testing.assert_frame_equal(again.rows("baseline/seed-1"), rows)


@pytest.mark.parametrize(("name", "old", "new"), [("fleet.toml", "= 3", "= 2"), ("types.xml", '"7"', '"2"')])
def test_an_input_that_changes_under_a_study_stops_it(town, name, old, new):
    study = planned(town, ONE)
    edit(town / name, old, new)
    with (
        study.claimed(),
        ThreadPoolExecutor(1) as executor,
        pytest.raises(StreamsvcError, match="an input has changed"),
    ):
        study.run(executor, lambda *_: nullcontext(print))
    edit(town / name, new, old)
    assert conduct(town, ONE).evaluated == ["baseline, seed 1"]


def test_sumos_own_outputs_are_kept_apart_and_its_files_are_found_from_the_study_file(town):
    (town / "trips.out.xml").write_text("mine")
    (town / "loops.xml").write_text(
        '<additional><e1Detector id="d" lane="A0A1_0" pos="9" file="d.xml"/></additional>'
    )
    more = '<tripinfo-output value="trips.out.xml"/><random value="true"/></configuration>'
    edit(town / "run.sumocfg", "</configuration>", more)
    before = set(town.iterdir())
    done = conduct(town, SMALL + 'sumo = ["+a", "loops.xml"]')
    assert (town / "trips.out.xml").read_text() == "mine"
    assert {path.name for path in set(town.iterdir()) - before} == {"out", "study.toml"}
    for run in done.table("runs.csv").itertuples():
        assert (
            len(ET.parse(done.out / run.trajectories / "sumo/trips.out.xml").findall("tripinfo")) == run.trips
        )
        assert (done.out / run.trajectories / "sumo/d.xml").is_file()
    expected = direct(town / "run.sumocfg", "--seed", 2, "--random", "false", fleet=town / "fleet.toml")
    pd.testing.assert_frame_equal(done.rows("baseline/seed-2"), expected)


BLOCKED = """<additional><route id="r" edges="A0A1 A1A2"/><vTypeDistribution id="mix"><vType id="car"/>
    </vTypeDistribution><tlLogic id="A1" programID="red" type="static"><phase duration="99999" state="{}"/>
    </tlLogic></additional>"""


def test_lost_trips_are_counted_as_sumo_counts_them_and_warned_of(town):
    jam = ["--scale", "6", "--time-to-teleport", "20", "--max-depart-delay", "30"]
    thin = ["--scale", "0.5", "--max-depart-delay", "300"]
    done = conduct(
        town, f'{ONE}sumo = ["--end", "120"]\n[variants.jam]\nsumo = {jam}\n[variants.thin]\nsumo = {thin}'
        '\n[variants.short]\nsumo = ["--end", "90"]\n[variants.same]\nwindow_s = 60',
    )  # fmt: skip
    words = ("--seed", 1, "--end", 120, "--statistic-output", "statistics.xml")
    needs.sumo("sumo", "-c", "run.sumocfg", *jam, *words, cwd=town)
    theirs, runs = ET.parse(town / "statistics.xml"), done.table("runs.csv").set_index("variant")
    inserted, running = (int(theirs.find("vehicles").get(name)) for name in ("inserted", "running"))
    assert (runs.trips["jam"], runs.unfinished["jam"]) == (inserted, running)
    assert runs.teleports["jam"] == int(theirs.find("teleports").get("total")) > 0
    assert runs.never_inserted["jam"] == 6 * 120 - inserted > 0
    assert runs.never_inserted["thin"] == 0  # SUMO calls the half that it leaves out discarded
    about_jam = [line for line in done.text.splitlines() if "The traffic of jam differs" in line]
    for words in ("unfinished", "never found room", "teleported"):
        assert sum(words in line for line in about_jam) == 1
    assert "The runs of short count 90 s and the baseline's 120 s" in done.text
    assert "The results of same are exactly the baseline's" in done.text


def test_gridlock_is_warned_of_and_cannot_run_for_ever(town):
    links = len(ET.parse(town / "town.net.xml").find("tlLogic[@id='A1']/phase").get("state"))
    (town / "types.xml").write_text(BLOCKED.format("r" * links))
    (town / "trips.xml").write_text('<routes><flow id="f" route="r" end="30" number="3"/></routes>')
    done = conduct(town, ONE + 'sumo = ["--time-to-teleport", "-1", "--end", "400"]')
    assert "Gridlock in baseline: in 1 of 1 seeds, up to 3 vehicles" in done.text
    with pytest.raises(StreamsvcError, match="baseline, seed 1: gridlock: no vehicle has moved since"):
        conduct(town, ONE + 'sumo = ["--time-to-teleport", "-1"]')
    with pytest.raises(StreamsvcError, match="SUMO stopped before the scenario's end: Too many teleports"):
        conduct(town, ONE + 'sumo = ["--time-to-teleport", "5", "--max-num-teleports", "1"]')


def test_a_fleet_file_that_falls_back_on_another_fleet_than_the_baselines_is_warned_of(town):
    (town / "trips.xml").write_text(
        '<routes><trip id="t" type="line" depart="0" from="A0A1" to="A1A2"/></routes>'
    )
    (town / "electric.toml").write_text('[types]\nlorry = "truck-electric"')
    assert "are of the default fleet EU-2024, not of the baseline's" in conduct(town, ONE + VARIANTS).text


ONE_TRIP = """<routes><vType id="old" emissionClass="HBEFA4/PC_diesel_Euro-4"/>
    <trip id="t" type="{}" depart="0" from="A0A1" to="A1A2"/></routes>"""
ZONE = '[zones.centre]\nsegments = ["A0A1"]\nbanned = ["car-diesel-euro5"]\n'


def warnings_of(done):
    return done.text.partition("\nWarnings\n")[2].partition("\nNotes\n")[0]


@pytest.mark.parametrize(
    ("kind", "baseline", "variant", "warning"),
    [
        ("old", "", f'base = "EU-2024"\n{ZONE}', "only its fleet replaces the classes"),
        ("old", "EU-2024", ZONE, "only the baseline's fleet replaces the classes"),
        ("old", "", ZONE, None),
        ("car", "", f'base = "EU-2024"\n{ZONE}', None),
        ("old", "DE-2024", f'base = "DE-2024"\n{ZONE}', None),
        ("car", "", f'base = "IT-2024"\n{ZONE}', "IT-2024, not of the baseline's EU-2024.*leave out its"),
        ("car", "FR-2024", 'base = "IT-2030"', 'begin it with base = "FR-2024"'),
        ("car", "fleet.toml", f'default = "car-electric"\n{ZONE}', "outside its zones, in types and default"),
        ("car", "", ZONE.replace("A0A1", "D0D1"), "no trip entered the zone centre"),
    ],
)
def test_a_zone_is_warned_of_unless_it_is_all_that_changes(town, kind, baseline, variant, warning):
    (town / "trips.xml").write_text(ONE_TRIP.format(kind))
    (town / "zone.toml").write_text(variant)
    top = 'scenario = "run.sumocfg"\nseeds = 1\n' + f'fleet = "{baseline}"\n' * bool(baseline)
    said = re.findall("In z, .*", warnings_of(conduct(town, top + '[variants.z]\nfleet = "zone.toml"')))
    assert len(said) == bool(warning)
    assert all(re.search(warning, each) for each in said)


def test_another_method_and_the_draw_are_warned_of_but_not_a_measure(town):
    (town / "trips.xml").write_text(ONE_TRIP.format("car"))
    variants = {
        "drawn": 'mix = "draw"\nmax_gap = 5',
        "half": 'sumo = ["--step-length", "0.5"]',
        "cold": 'ambient_c = 0\nsumo = ["--step-length", "1.0"]',
    }
    said = warnings_of(conduct(town, ONE + "".join(f"[variants.{a}]\n{b}\n" for a, b in variants.items())))
    assert dict(re.findall(r"(\w+) differs from the baseline in method: (.*)\. That", said)) == {
        "drawn": "mix is draw against mean; max_gap_s is 5.0 against not given",
        "half": "the step length is 0.5 s against 1 s",
    }
    assert "In drawn, each vehicle draws one class" in said


def test_unfinished_trips_take_one_line_that_says_what_became_of_the_distance(town):
    periods = '[periods.a]\n[periods.b]\nsumo = ["--end", "40"]\n'
    done = conduct(town, f'{ONE}sumo = ["--end", "30"]\n{periods}[variants.thin]\nsumo = ["--scale", "0.5"]')
    (line,) = (each for each in done.text.splitlines() if "unfinished" in each)
    for period in "ab":
        after, before = (
            done.rows(f"{name}/{period}/seed-1").distance_km.sum() for name in ("thin", "baseline")
        )
        assert f"{after / before - 1:+z.1%} ({period})" in line


def test_a_route_must_be_connected_and_a_streets_name_gives_its_segments(town):
    main = ["A1B1", "B1C1", "C1D1"], ["D1C1", "C1B1", "B1A1"]
    names = "".join(f'<edge id="{each}" name="Main"/>' for way in main for each in way)
    (town / "names.xml").write_text(f"<edges>{names}</edges>")
    needs.sumo("netconvert", "-s", "town.net.xml", "-e", "names.xml", "-o", "town.net.xml", cwd=town)
    text = ONE + 'sumo = ["--end", "20"]\n[routes]\n'
    with pytest.raises(StreamsvcError, match=re.escape(f"in driving order are {main[0]} or {main[1]}")):
        planned(town, text + 'main = "Main"')
    said = warnings_of(conduct(town, text + f'whole = {main[0]}\ngap = ["A1B1", "C1D1"]'))
    assert re.findall("The route (.*), though", said) == ["gap is not connected: A1B1 does not lead to C1D1"]


def test_a_zone_holds_its_segments_also_where_the_variant_has_no_traffic(town):
    (town / "trips.xml").write_text('<routes><trip id="t" depart="0" from="A0A1" to="A1A2"/></routes>')
    (town / "around.xml").write_text('<routes><trip id="t" depart="0" from="B0B1" to="B1B2"/></routes>')
    zone = 'default = "car-petrol-euro2"\n[zones.centre]\nsegments = ["A0A1", "{}"]'
    (town / "zone.toml").write_text(zone.format("B1B2"))
    text = ONE + '[variants.closed]\nfleet = "zone.toml"\nsumo = ["-r", "around.xml"]'
    done = conduct(town, text)
    inside = done.table("zones.csv").query("part == 'inside' and quantity == 'co2_g'").iloc[0]
    assert inside.baseline_mean == pytest.approx(
        done.rows("baseline/seed-1").query("segment == 'A0A1'").co2_g.sum()
    )
    (town / "zone.toml").write_text(zone.format("nowhere"))
    with pytest.raises(StreamsvcError, match=r"variants.closed.fleet: .*zones.centre: .*'nowhere'"):
        planned(town, text)


def numbered(town, seed):
    rows = towns.trajectories(
        town, "-c", "run.sumocfg", "--end", 90, "--seed", seed, "--fcd-output.acceleration"
    )
    return rows.assign(time=rows.time + 25_200.0 + seed, no=pd.factorize(rows.id)[0] + 1, link=1, kind=100)


def test_vissims_files_stand_for_seeds_and_their_model_counts_as_an_input(town):
    (town / "town.inpx").write_text(MODEL)
    for number in (9, 10):
        (town / f"town_{number}.fzp").write_text(record(english(numbered(town, number))))
    text = 'trajectories = "town_*.fzp"\nwarm_up_s = 30\nwindow = 10\nfleet = "fleet.toml"'
    done = conduct(town, text)
    assert list(done.table("runs.csv").source) == ["town_9.fzp", "town_10.fzp"]
    expected = direct(town / "town_10.fzp", fleet=town / "fleet.toml", window_s=10).query("begin_s >= 25_230")
    pd.testing.assert_frame_equal(done.rows("baseline/run-2"), expected.reset_index(drop=True))
    edit(town / "town.inpx", 'category="HGV"', 'category="BUS"')
    assert len(conduct(town, text).simulated) == 2
    with pytest.raises(StreamsvcError, match="warm_up_s: no traffic is left"):
        conduct(town, text.replace("= 30", "= 300"))


def test_aimsuns_replications_stand_for_seeds(town):
    rows = pd.concat(numbered(town, seed).assign(did=seed) for seed in (1, 2))
    points = {"did": rows.did, "oid": rows.no, "sectionId": 1, "timeSta": rows.time, "speed": rows.speed}
    path = database(town, {POINTS: pd.DataFrame(points)})
    done = conduct(
        town,
        f'trajectories = "{path.name}"\nreplications = [2, 1]\nspeed_unit = "m/s"\nclass = "car-electric"',
    )
    for number, replication in enumerate((2, 1), 1):
        speeds = rows[rows.did == replication].groupby("no").speed
        assert done.rows(f"baseline/run-{number}").vehicle_s.sum() == (speeds.size() - 1).sum()


def test_a_killed_study_leaves_no_process_and_resumes_on_dask_with_the_same_numbers(town, tmp_path):
    pytest.importorskip("distributed")
    text = SMALL.replace("seeds = 2", "seeds = 3") + 'sumo = ["--end", "90"]' + VARIANTS
    expected = conduct(town, text).table("changes.csv")
    command = ("study", town / "study.toml", "-o", "resumed")
    with subprocess.Popen(
        [*needs.STREAMSVC, *command, "--workers", "1"], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as study:
        next(line for line in study.stderr if line.startswith("Traffic 2 of 6"))
        os.kill(study.pid, signal.SIGSTOP)
        try:
            with pytest.raises(StreamsvcError, match="resumed is in use by another study"):
                Study(town / "study.toml", tmp_path / "resumed").claimed().__enter__()
        finally:
            os.kill(study.pid, signal.SIGKILL)
        study.stderr.read()  # which ends only once the workers have closed it too
    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack, workers=1)
        until(lambda: "Registered to" in (tmp_path / "worker.log").read_text())
        done = needs.streamsvc(*command, "--scheduler", cluster.url, cwd=tmp_path)
    assert int(done.stderr.split()[2]) <= 4  # "To do: N of 6 runs of the traffic"
    resumed = pd.read_csv(tmp_path / "resumed/changes.csv", dtype={"segment": str, "period": str})
    pd.testing.assert_frame_equal(resumed, expected)
    assert not list(tmp_path.glob("resumed/cache/*/*.part"))


def test_what_runs_say_comes_once_and_with_the_worst_figure():
    said = [
        ("a", ["9% is lost", "5 trips entered zone 1", "7 trips entered zone 2", "same"]),
        ("a", ["12% is lost", "5 trips entered zone 1", "7 trips entered zone 2", "same"]),
        ("b", ["3% is lost", "same"]),
    ]
    assert gathered(said, ["a", "b"]) == [
        "a: 12% is lost (the most of any run).",
        "a: 5 trips entered zone 1.",
        "a: 7 trips entered zone 2.",
        "All variants: same.",
        "b: 3% is lost.",
    ]
