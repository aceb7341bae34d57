"""The same samples give the same windows and the same warnings, whichever way they come in."""

import itertools
import math
import re
import tempfile
import warnings
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from random import Random

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import streamsvc
from tests import needs
from tests.running import Client, Served, read_parquet
from tests.streamsvc.service.harness import END, Desk, Shards, arrow_message, sample, trip
from tests.traffic import traffic

CLASS = "car-petrol-euro4"
DAY_S = 86_400
runs = (f"run{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Served(tmp_path_factory.mktemp("doors")) as service:
        yield service


def dirty(seed):
    """Steps in their order of arrival, each a list of samples. Every kind of dirt is in every input."""
    random = Random(seed)
    samples = traffic(seed, vehicles=random.choice([3, 40, 300]), duration_s=150).to_pylist()
    for each in samples:
        time_s = each["time_s"]
        each |= {"class": None, "engine_rpm": None, "time_s": 1_700_000_000 + time_s}
        each["grade_pct"] = (
            round(5 * math.sin(time_s / 20), 2) if time_s % 5 == 0 and not 60 < time_s < 85 else None
        )
    faults = [{"speed_m_s": None}, {"speed_m_s": -7.0}, {"grade_pct": 999.0}, {"class": "zeppelin"}]
    for each, fault in zip(random.sample(samples, 10), [*faults, {"engine_rpm": 65535.0}] * 2, strict=True):
        each |= fault
    steps = [list(step) for _, step in itertools.groupby(samples, lambda each: each["time_s"])]

    def somewhere():
        return random.randrange(15, len(steps) - 45)

    swapped = somewhere()
    steps[swapped], steps[swapped + 1] = steps[swapped + 1], steps[swapped]
    for _ in range(3):
        step = somewhere()
        steps[step + random.randrange(1, 40)].append(steps[step][0])  # a repeat
        if len(step := steps[index := somewhere()]) > 1:
            steps[index + random.randrange(1, 40)].append(step.pop())  # a late one
    for days in (3, 900):
        step = steps[somewhere()]
        step.append(step[0] | {"time_s": step[0]["time_s"] + days * DAY_S})
    ahead = [steps[0][0] | {"time_s": steps[0][0]["time_s"] + DAY_S + n, "speed_m_s": None} for n in range(2)]
    steps.insert(somewhere(), ahead)
    return steps


def as_people_write_it(steps):
    def written(each):
        each = dict(each)
        time_s, speed_m_s = each.pop("time_s"), each.pop("speed_m_s")
        return {
            "timestamp": datetime.fromtimestamp(time_s, UTC).isoformat(),
            "Vehicle Speed (km/h)": speed_m_s and round(speed_m_s * 3.6, 3),
            "slope_pct": each.pop("grade_pct"),
            **each,
        }

    return [list(map(written, step)) for step in steps]


def said(lines):
    """The warnings about samples, without what a reader says of a table's layout, or its summary."""
    others = r"^(read |the column|column )|full load|partly chance|has [\d,]+ samples from"
    # Where a command names a flag, Python names a keyword.
    lines = (re.sub(r"--[a-z-]+|\w+=(True)?", "SETTING", line.strip()) for line in lines)
    return sorted(line for line in lines if line and not re.search(others, line))


def of_status(status):
    skipped = [f"{count} rows were skipped: {reason}" for reason, count in status["rejections"].items()]
    return said([*status["notes"], *skipped])


def by_run(path):
    text = needs.streamsvc("run", path, "-o", path.with_suffix(".parquet")).stdout
    skipped, notes = text.partition("\nSkipped\n")[2].split("\nNotes\n")
    counted = re.findall(r"([\d,]+) (.*)", skipped)
    skipped = [f"{count.replace(',', '')} rows were skipped: {reason}" for count, reason in counted]
    return read_parquet(path.with_suffix(".parquet")), said([*notes.splitlines(), *skipped])


def by_python(samples, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = streamsvc.windows(samples, **settings).to_pylist()
    return rows, said(str(each.message) for each in caught)


def by_feed(served, path):
    printed = served.feed(path, run := next(runs)).stderr
    assert of_status(served.wait_for(run)) == said(printed.splitlines())
    return served.export(run), said(printed.splitlines())


def by_publisher(served, steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with streamsvc.Publisher(served.broker, run=(run := next(runs))) as publisher:
            for step in steps:
                publisher.send(pd.DataFrame(step))
    return served.export(run), said(str(each.message) for each in caught)


def by_json(served, steps):
    with Client(served.broker) as client:
        client.publish(f"streamsvc/{(run := next(runs))}/samples/gateway", *steps, END)
    status = served.wait_for(run)
    return served.export(run), of_status(status)


def as_stream(steps):
    offsets = itertools.accumulate(map(len, steps), initial=0)
    tables = [*map(pd.DataFrame, steps), pd.DataFrame(steps[0]).iloc[:0]]
    return [
        arrow_message(table, offset, end=table.empty) for table, offset in zip(tables, offsets, strict=True)
    ]


def by_shards(folder, shards, payloads, seed=0, **settings):
    """In batches of any size. No shards is a single process."""
    desk, random = Shards(folder, shards, **settings) if shards else Desk(folder, **settings), Random(seed)
    with closing(desk):
        while payloads:
            desk.send(*payloads[: (size := random.randrange(1, 30))])
            payloads = payloads[size:]
        assert (desk.status()["state"], desk.refusals) == ("ended", [])
        return desk.stored(), of_status(desk.status())


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.booleans())
@example(5, True)
def test_dirty_input_gives_the_same_at_every_door(served, seed, written_by_people):
    steps = as_people_write_it(dirty(seed)) if written_by_people else dirty(seed)
    table = pd.DataFrame([each for step in steps for each in step])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.to_csv(path := folder / "dirty.csv", index=False)
        rows, notes = by_run(path)
        for kind in ("unknown class", "far ahead", "same vehicle", "speed is missing", "last one", "level"):
            assert any(kind in note for note in notes), kind
        doors = {
            "data frame": by_python(table),
            "feed": by_feed(served, path),
            "Publisher": by_publisher(served, steps),
            "JSON": by_json(served, steps),
            "JSON to shards": by_shards(folder / "json", 2, [*steps, END], seed),
            "a stream to shards": by_shards(folder / "stream", 3, as_stream(steps), seed),
        }
    for door, (its_rows, its_notes) in doors.items():
        assert its_notes == notes, door
        assert its_rows == rows, door


def test_a_number_as_an_id_is_the_same_vehicle_with_or_without_decimals(tmp_path):
    samples = [sample(time_s, 7 if time_s % 2 else 7.0) for time_s in range(20)]
    assert by_shards(tmp_path, 0, [samples, END]) == by_python(pd.DataFrame(samples))


def test_a_grade_on_every_fifth_row_counts_in_full(tmp_path):
    climb = [sample(time_s, speed_m_s=15, grade_pct=6.0) for time_s in range(300)]
    sparse = [each | {"grade_pct": None} if each["time_s"] % 5 else each for each in climb]
    whole, _ = by_python(pd.DataFrame(climb), vehicle_class=CLASS)
    rows, (note,) = by_shards(tmp_path, 0, as_stream([[each] for each in sparse]), vehicle_class=CLASS)
    assert rows == whole
    assert note.startswith("240 absent readings")


@pytest.mark.parametrize("shards", [0, 4])
@pytest.mark.parametrize("vehicles", [150, 3000])
def test_two_swapped_steps_of_a_simulator_count(tmp_path, shards, vehicles):
    steps = [[sample(time_s, f"v{number}") for number in range(vehicles)] for time_s in range(8)]
    in_order = by_python(pd.DataFrame([each for step in steps for each in step]), vehicle_class=CLASS)
    steps[3], steps[4] = steps[4], steps[3]
    assert by_shards(tmp_path, shards, as_stream(steps), vehicle_class=CLASS) == in_order


def test_beyond_the_history_shards_lose_what_one_process_loses_and_say_so(tmp_path):
    steps = [[sample(time_s, f"v{number}") for number in range(3000)] for time_s in range(12)]
    steps.append(steps.pop(2))
    alone, sharded = (by_shards(tmp_path / str(n), n, as_stream(steps), vehicle_class=CLASS) for n in (0, 4))
    assert alone == sharded
    assert alone[1] == ["3000 rows were skipped: too_late: older than its vehicle's latest sample"]


@pytest.mark.parametrize("fault", [{"speed_m_s": None}, {"class": "zeppelin"}, {"mass_kg": -1.0}])
@pytest.mark.parametrize("shards", [0, 2])
def test_invalid_samples_a_day_ahead_move_no_clock(tmp_path, shards, fault):
    steps = [[sample(time_s, name, **{"class": CLASS}) for name in "abcdef"] for time_s in range(200)]
    steps.insert(50, [sample(DAY_S + time_s, "a") | fault for time_s in range(3)])
    rows, _ = by_shards(tmp_path, shards, as_stream(steps))
    assert sum(row["vehicle_s"] for row in rows) == 6 * 199


def test_a_shard_takes_up_a_run_whose_first_message_has_nothing_for_it(tmp_path):
    rows, _ = by_shards(tmp_path, 2, as_stream([[sample(0, speed_m_s=-9)], trip(1, 9)]))
    assert [row["vehicle_s"] for row in rows] == [8]


def fcd(path, times_s, vehicles=1):
    cars = "".join(f'<vehicle id="{number}" speed="10" lane="x_0" pos="1"/>' for number in range(vehicles))
    steps = "".join(f'<timestep time="{time_s}">{cars}</timestep>\n' for time_s in times_s)
    path.write_text(f"<fcd-export>\n{steps}</fcd-export>\n")
    return path


def test_one_wild_time_in_fcd_costs_only_its_own_step(tmp_path):
    path = fcd(tmp_path / "fcd.xml", [*range(50), 1e6, *range(51, 300)])
    rows, notes = by_python(path, vehicle_class=CLASS)
    assert sum(row["distance_km"] for row in rows) == pytest.approx(2.99)
    assert notes == ["1 rows were skipped: invalid: time is far ahead of its source's other samples"]
    with pytest.warns(UserWarning, match="far ahead"):
        modes = streamsvc.rates(path, vehicle_class=CLASS)["mode"].to_pylist()
    assert (len(modes), modes.index("invalid")) == (300, 50)


def test_swapped_steps_in_fcd_count_wherever_its_frames_end(tmp_path):
    swapped = [time_s ^ 1 for time_s in range(100)]
    in_order = by_python(fcd(tmp_path / "a.xml", range(100), 3000), vehicle_class=CLASS)
    assert by_python(fcd(tmp_path / "b.xml", swapped, 3000), vehicle_class=CLASS) == in_order


@pytest.mark.parametrize(
    ("steps", "warning"),
    [
        ([trip(0, 9), trip(20, 300), trip(10, 19)], "beyond the allowed delay"),
        ([trip(0, 50), trip(9000, 9001), trip(51, 100)], "came late"),
        ([trip(10**9, 10**9), trip(0, 100)], "earliest time was far"),
        (
            [[each | ({"speed_m_s": None} if each["time_s"] % 3 else {})] for each in trip(0, 99)],
            "speed is missing",
        ),
        ([trip(0, 99), [each | {"speed_m_s": 20} for each in trip(0, 99)]], "same vehicle and time"),
    ],
)
def test_what_only_a_whole_table_can_know_is_warned_of_in_a_stream(tmp_path, steps, warning):
    of_table = by_python(pd.DataFrame([each for step in steps for each in step]), vehicle_class=CLASS)
    of_stream = by_shards(tmp_path, 0, [*steps, END], vehicle_class=CLASS)
    assert of_stream != of_table
    assert any(warning in note for note in of_stream[1])
