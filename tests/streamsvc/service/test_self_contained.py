"""A run needs no file but the store, and what it has stored stands."""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from streamsvc.errors import StreamsvcError
from streamsvc.network.files import read_network
from streamsvc.store import schema
from streamsvc.transport import arrow
from streamsvc_models import phemlight
from streamsvc_models.errors import ModelError
from streamsvc_models.fleet import catalogue, mix
from tests import needs
from tests.release import inputs
from tests.streamsvc.service.harness import END, Desk, expected, trip
from tests.vehicles import plain_car

FIXTURES = Path(__file__).parent.parent / "store" / "fixtures"


def traffic(first_s, last_s, **fields):
    return [each for vehicle in "abcdef" for each in trip(first_s, last_s, f"{vehicle}{first_s}", **fields)]


def co2_g(desk, run="r"):
    """By the run's status, and by its windows."""
    return desk.status(run)["totals"]["co2_g"], sum(row["co2_g"] for row in desk.stored(run))


@pytest.mark.parametrize("setting", ["fleet", "vehicle_class"])
@pytest.mark.parametrize("change", ["edit", "rename"])
def test_a_run_goes_on_whatever_becomes_of_its_files(open_desk, tmp_path, setting, change):
    (car := tmp_path / "car.json").write_text(plain_car().text())
    (fleet := tmp_path / "fleet.toml").write_text('default = { "car.json" = 1, bus-diesel-euro5 = 1 }')
    settings = {setting: str(fleet if setting == "fleet" else car)}
    rows, desk = expected(traffic(0, 130) + traffic(131, 200), **settings), open_desk(**settings)
    desk.send(traffic(0, 130))
    if change == "edit":
        car.write_text(plain_car().resized(9000, None).text())
        fleet.write_text('default = "car.json"')
    else:
        car.unlink(), fleet.unlink()
    desk.restart()
    desk.send(traffic(131, 200), END)
    assert desk.stored() == rows
    assert co2_g(desk) == pytest.approx([sum(row["co2_g"] for row in rows)] * 2, rel=1e-12)


def test_a_run_keeps_the_built_in_and_phemlight_classes_that_it_has_used(desk, monkeypatch):
    needs.sumo_folder()
    names = ("car-petrol-euro4", "PHEMlight5/PC_EU4_D", "PHEMlight/PC_G_EU4", "no-data", "no-engine")

    def samples(first_s):
        named = [each for name in names for each in trip(first_s, first_s + 69, name, **{"class": name})]
        return named + trip(first_s, first_s + 69, "drawn")

    rows = expected(samples(0) + samples(70))
    desk.send(samples(0))
    monkeypatch.setattr(catalogue, "_built", lambda name: plain_car())  # as a later release might
    monkeypatch.setattr(mix, "_default_kinds", lambda: {"car": {"bus-electric": 1}})
    monkeypatch.setattr(phemlight, "_folders", lambda version: [])
    desk.restart(vehicle_class="no-data")
    desk.send(samples(70), END)
    assert desk.stored() == rows


def released(folder):
    (folder / "data").mkdir()
    (path := folder / "data" / schema.FILE_NAME).write_bytes(
        gzip.decompress((FIXTURES / "version1.sqlite.gz").read_bytes())
    )
    return path


def test_an_upgrade_with_other_classes_leaves_the_totals_equal_to_the_windows(tmp_path, monkeypatch):
    released(tmp_path)
    monkeypatch.setattr(catalogue, "_built", lambda name: plain_car().resized(9000, None))
    with closing(desk := Desk(tmp_path)):
        before = desk.status("going")["totals"]
        for _ in range(2):
            desk.send()
            assert desk.status("going")["totals"] == before
            desk.restart()
        desk.send(trip(151, 179), END, run="going")
        totals_g, windows_g = co2_g(desk, "going")
        assert totals_g == pytest.approx(windows_g, rel=1e-12)
        assert any("earlier release" in note for note in desk.status("going")["notes"])


@pytest.mark.parametrize("stray", ["whole", "tail", "apart"])
def test_a_store_that_a_full_disk_left_with_a_stray_part_opens_whole(tmp_path, stray):
    with closing(sqlite3.connect(released(tmp_path))) as store, store:
        query = "SELECT run, state FROM snapshots WHERE part = 0 ORDER BY run"
        (_, other), (going, _) = sorted(
            store.execute(query), key=lambda row: row[0] == run_id(store, "going")
        )
        part = {"whole": (1, other), "tail": (1, other[-500:]), "apart": (7, other[-500:])}[stray]
        store.execute("INSERT INTO snapshots VALUES (?, ?, ?)", (going, *part))
    with closing(desk := Desk(tmp_path)):
        desk.send(trip(151, 179), END, run="going")
        assert [row["vehicle_s"] for row in desk.stored("going")] == [59, 60, 60]


def run_id(store, name):
    return store.execute("SELECT id FROM runs WHERE name = ?", (name,)).fetchone()[0]


def test_a_stray_part_of_a_runs_first_snapshot_is_ignored(desk):
    desk.send(trip(0, 70))
    desk.processor.store.connection.execute("INSERT INTO snapshots VALUES (1, 3, x'00')")
    desk.restart()
    desk.send(trip(71, 99), END)
    assert desk.stored() == expected(trip(0, 99))


def test_runs_share_their_network_and_classes_until_the_last_is_deleted(open_desk, tmp_path):
    desk = open_desk(network=(path := inputs.write_town(tmp_path, 400) / "block.net.xml"))
    count = lambda: desk.processor.store.connection.execute("SELECT count(*) FROM documents").fetchone()[0]  # noqa: E731
    desk.send(trip(0, 9), run="a")
    alone = count()
    desk.send(trip(0, 9), run="b")
    first, second = (run.durable.pipeline.places for run in desk.processor.runs.loaded.values())
    assert (count(), first.roads is second.roads) == (alone, True)
    desk.processor.delete_run("a")
    assert desk.processor.store.packed_network(2) == arrow.to_bytes(read_network(path).segments, "zstd")
    desk.processor.delete_run("b")
    assert count() == 0


def test_a_wrong_change_of_conditions_does_not_undo_a_runs_upgrade(tmp_path):
    released(tmp_path)
    with closing(desk := Desk(tmp_path)):
        with pytest.raises(StreamsvcError, match="ambient_c"):
            desk.processor.change_conditions("going", {"ambient_c": "warm"})
        assert desk.processor.store.definitions(desk.processor.store.run("going").id).get("fleet")


def test_a_fleet_file_that_no_run_has_must_exist_at_the_start(desk, tmp_path):
    desk.send(trip(0, 9))
    with pytest.raises(ModelError, match="misspelt"):
        desk.restart(fleet=tmp_path / "misspelt.toml")
