import re

import pytest

from streamsvc.errors import INPUT_ERRORS
from tests.streamsvc.analysis.study.studies import SMALL, edit, planned

ENDED = SMALL + 'sumo = ["--end", "100"]\n'
YEAR = f"[year]\ncalendar = 2024\ntemperatures_c = {[10] * 12}\n"
ONE_HOUR = f"{ENDED}{YEAR}simulated_hour = 8\n"
FILES = 'trajectories = ["a.csv", "b.csv"]\n'

FAULTS = [
    (SMALL + "seed = 3", "seed: unknown key; did you mean seeds?"),
    (SMALL + "[variants.a]\nfleeet = 'x'", "variants.a: fleeet: unknown key; did you mean fleet?"),
    (SMALL + "[variant.a]", "did you mean variants?"),
    (SMALL + "[variants.a]\nwarm_up_s = 5", "variants.a: warm_up_s: belongs at the top"),
    (SMALL + "[variants]\na = 3", "variants.a: must be a table"),
    (SMALL + "every = 10", "every: unknown key"),
    (SMALL + "piece = 10\npiece_m = 20", "piece_m: is given twice"),
    (SMALL + "ambient_c = true", "ambient_c: must be CELSIUS"),
    (SMALL + "ambient_c = 290", "ambient_c: Input should be less than"),
    (SMALL + "extra = 'ware'", "extra: Input should be 'wear'"),
    (SMALL + "class = 'car-electric'", "fleet or class, not both"),
    (SMALL + "false_discovery_rate = 5", "false_discovery_rate: Input should be less"),
    *(
        (f"scenario = 'run.sumocfg'\nseeds = {bad}", "seeds: ")
        for bad in ("0", "2.5", "true", "'3'", "[1, 1]")
    ),
    ("seeds = 2", "scenario: is missing"),
    ("scenario = 'absent.sumocfg'", "scenario: there is no file"),
    ("scenario = 'a.csv'", "scenario: .* is no configuration of SUMO"),
    ("trajectories = 'run.sumocfg'", "trajectories: .* is a scenario"),
    (SMALL + FILES, "scenario or trajectories, not both"),
    (SMALL + "network = 'absent.xml'", "network: .*absent.xml"),
    (SMALL + "[variants.a]\nfleet = 'absent.toml'", "variants.a.fleet: cannot read"),
    (SMALL + "[variants.a]\nfleet = 'DE-1990'", "variants.a.fleet: there is no fleet"),
    (SMALL + "[variants.a]\nfleet = 'bad.toml'", "variants.a.fleet: .*unknown class"),
    (SMALL + "[variants.a]\nclass = 'zeppelin'", "variants.a.class: unknown class"),
    (SMALL + "[variants.a]\nseeds = 3", "variants.a.seeds: a has 3 and baseline has 2"),
    *(
        (f"{SMALL}[variants.'{bad}']", "variants: .* cannot name a folder")
        for bad in ("../a", "a:b", "NUL", "")
    ),
    (SMALL + "[variants.a]\n[variants.A]", "variants: a is there twice"),
    (SMALL + "[variants.Baseline]", "variants.Baseline: the baseline is the top"),
    *(
        (f"{SMALL}sumo = {bad}", "sumo: .*the study sets")
        for bad in (["--seed", 1], ["--srand=1"], ["--random"])
    ),
    (SMALL + "sumo = '--scale 2'", "sumo: must be a list of words"),
    (SMALL + "sumo = ['--scale 2']", "sumo: '--scale 2' must be an option and its value"),
    (SMALL + "[variants.a]\nsumo = ['--scael', '2']", "variants.a.sumo: scael: .*did you mean scale?"),
    (SMALL + "[variants.a]\nsumo = ['--scale', 'much']", "variants.a.sumo: SUMO says: .*scale"),
    (SMALL + "[variants.a]\nsumo = ['-n', 'absent.xml']", "variants.a.sumo: net-file: there is no file"),
    (ENDED + "warm_up_s = 100", "warm_up_s: 100 s leave nothing"),
    (SMALL + "warm_up_s = 200", "warm_up_s: 200 s outlast the last departure"),
    (SMALL + "[routes]\nmain = ['A0A1', 'nowhere']", "routes.main: the network has no segment 'nowhere'"),
    (FILES + "[variants.a]\ntrajectories = 'a.csv'", "variants.a.trajectories: a has 1 and baseline has 2"),
    (FILES + "seeds = 3", "trajectories: there are 2, but seeds asks for 3"),
    (FILES + "[variants.a]\nsumo = ['--scale', 2]", "variants.a.sumo: would do nothing"),
    (FILES + "types = 'absent.inpx'", "types: there is no file"),
    ("trajectories = ['a.csv', '?.csv']", "trajectories: a.csv repeats a.csv"),
    ("trajectories = 'run_*.fzp'", "trajectories: there is no file"),
    ("trajectories = 'fleet.toml'", "trajectories: "),
    (
        SMALL + "[periods.night]\nsumo = ['--scale', 0.2]\n[variants.a]\nsumo = ['--scale', 1.2]",
        r"both give --scale; say under \[variants.a.periods.night\]",
    ),
    (SMALL + "[variants.a.periods.noon]", "variants.a.periods.noon: the study has no such period"),
    (SMALL + "[periods.a]\nhours = '7-9'", "periods.a.hours: would do nothing"),
    (SMALL + YEAR + "simulated_hour = 8", "sumo: a year needs to know how long"),
    (ENDED + YEAR, "year.simulated_hour: is missing"),
    (ENDED + "ambient_c = 5\n" + YEAR + "simulated_hour = 8", "ambient_c: a year takes the air from"),
    (ONE_HOUR.replace("[10, ", "["), "year.temperatures_c: needs 12 numbers"),
    (ONE_HOUR.replace("[10, ", "[75, "), "year.temperatures_c: must be monthly means in °C"),
    (ONE_HOUR.replace("10, ", "75, "), "(?<=toml: )year.temperatures_c: [^;]*not 75$"),
    (
        ONE_HOUR + f"lorry_profile = {{ hours = {[1] + [0] * 23}, weekdays = {[1] * 7} }}",
        "year.simulated_hour: year.lorry_profile has no traffic then",
    ),
    (SMALL + "end_s = 100", "end_s: would do nothing without trajectories"),
    (FILES + "warm_up_s = 60\n[periods.a]\nend_s = 60", "periods.a.end_s: is on the files' clock"),
    (ONE_HOUR + "profil = 'tno'", "year: profil: unknown key; did you mean profile?"),
    (ONE_HOUR + "profile = 'mine'", "year.profile: must be a table of your own, or one of tno"),
    (ONE_HOUR + "holidays = [2025-01-01]", "holidays: 2025-01-01 is not in 2024"),
    (ONE_HOUR + "hourly = ['nox']", "year.hourly: nox: .*did you mean nox_g?"),
    (ONE_HOUR + "hourly_segments = 'Z*'", "year.hourly_segments: the network has no"),
    (ENDED + YEAR + "[periods.a]\nhours = [7, 9]", "periods.a.hours: 7 is no span"),
    (ENDED + YEAR + "[periods.a]\nhours = '7-9'", "periods: 0-1 on mon is in none"),
    (
        ENDED + YEAR + "[periods.a]\nhours = '7-9'\n[periods.b]\nhours = '8-7'",
        "b.hours: 8-9 on mon is in a too",
    ),
    (ENDED + YEAR + "[periods.a]\n[periods.b]", "periods.b: the other periods leave it no hour"),
    (
        ENDED + YEAR + "[periods.a]\nhours = '7-9'\nsimulated_hour = 9\n[periods.b]",
        "periods.a.simulated_hour",
    ),
]


@pytest.mark.parametrize(("text", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_a_bad_file_is_refused_by_its_key_before_anything_is_written(town, text, cause):
    (town / "bad.toml").write_text('default = "zeppelin"')
    for name, speed in (("a", 5), ("b", 6)):
        (town / f"{name}.csv").write_text(f"time_s,speed_m_s\n0,{speed}\n1,{speed}\n")
    with pytest.raises(INPUT_ERRORS, match=f"study.toml: .*{cause}"):
        planned(town, text)
    assert not (town / "out").exists()


def test_a_file_that_the_scenario_names_must_be_there(town):
    edit(town / "types.xml", "</additional>", '<include href="more.xml"/></additional>')
    with pytest.raises(INPUT_ERRORS, match=r"scenario: .*types.xml names .*more.xml"):
        planned(town, SMALL)


@pytest.mark.parametrize("name", ["report.html", "runs/mine.txt", "cache/mine.txt"])
def test_the_users_own_files_are_not_in_danger(town, name):
    (town / "out" / name).parent.mkdir(parents=True)
    (town / "out" / name).write_text("mine")
    with pytest.raises(INPUT_ERRORS, match=re.escape(f"{name.split('/')[0]} is not from a study")):
        planned(town, SMALL)
