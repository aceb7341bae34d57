"""The work that no window waits for: it is done all the same, and changes no result."""

import asyncio
import sqlite3
from contextlib import closing

import pyarrow as pa
import pytest

from streamsvc.service import journal, recent_panes, service
from streamsvc.store import schema, writer
from streamsvc.transport import messages
from tests.running import until
from tests.streamsvc.service.harness import END, expected, incoming, trip
from tests.streamsvc.service.test_service import BrokerAway
from tests.traffic import in_lanes, traffic

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")


def last_versions(desk):
    tables = [
        pa.ipc.open_stream(each.payload).read_all() for each in desk.published if "/windows" in each.topic
    ]
    by_begin = {table["begin_s"][0].as_py(): table for table in tables}
    return [row for begin in sorted(by_begin) for row in by_begin[begin].to_pylist()]


@pytest.mark.parametrize("labels", [{}, {"piece_m": 20, "by_lane": True, "by_fuel": True}])
def test_windows_from_merged_panes_equal_those_of_a_file_also_after_late_samples(
    labels, open_desk, monkeypatch
):
    monkeypatch.setattr(recent_panes, "STEP_ROWS", 1)
    monkeypatch.setattr(recent_panes, "LARGE_PANE_ROWS", 1)
    settings = {"window_s": 30, "every_s": 10, "extra": "all", **labels}
    desk, samples = open_desk(**settings), in_lanes(traffic(vehicles=9, duration_s=100)).to_pylist()
    late = [each for each in samples if each["vehicle"] == samples[0]["vehicle"] and each["time_s"] < 60]
    for begin_s in range(0, 110, 10):
        on_time = [each for each in samples if begin_s <= each["time_s"] < begin_s + 10 and each not in late]
        desk.send(on_time + late * (begin_s == 60))
        while desk.step([]).upkeep:
            pass
    desk.send(END)
    assert "revised" in dict(desk.announced()).values()
    for name in ("co2_g", "nox_g", "vehicle_s", "covered_share"):
        assert [row[name] for row in last_versions(desk)] == [
            row[name] for row in expected(samples, **settings)
        ]


def test_a_rolling_window_unpacks_only_its_newest_pane(open_desk, monkeypatch):
    desk, read = open_desk(every_s=10), []
    desk.send(trip(0, 79))
    desk.send()
    panes = desk.processor.store.panes
    monkeypatch.setattr(desk.processor.store, "panes", lambda *given: read.append(given[1:]) or panes(*given))
    desk.send(trip(80, 89))
    assert (desk.announced()[-1], read) == ((20, "closed"), [(7, 8)])


def test_only_a_step_without_messages_takes_a_snapshot_and_empties_the_log(desk, monkeypatch):
    def runs_in_the_file_itself():
        uri = f"{(desk.config.data / schema.FILE_NAME).as_uri()}?immutable=1"
        with closing(sqlite3.connect(uri, uri=True)) as file:
            return file.execute("SELECT count(*) FROM sqlite_master WHERE name = 'runs'").fetchone()[0]

    monkeypatch.setattr(journal, "SNAPSHOT_AFTER_ENTRIES", 0)
    monkeypatch.setattr(writer, "CHECKPOINT_BYTES", 0)
    assert desk.processor.step([incoming("r", "one", trip(0, 70))]).upkeep
    assert not desk.processor.store.snapshot(1)
    assert not runs_in_the_file_itself()
    desk.processor.step([])
    assert desk.processor.store.snapshot(1)
    assert runs_in_the_file_itself()


@pytest.mark.parametrize(("waits_s", "longest_journal"), [(0, 4), (1000, 20)])
async def test_upkeep_waits_for_a_lull_but_not_for_ever(waits_s, longest_journal, desk, monkeypatch):
    def step(*given, real=desk.processor.step):
        result = real(*given)
        lengths.append(len(list(desk.processor.store.journal(1))))
        return result

    served, lengths = service.Service(desk.config), []
    monkeypatch.setattr(desk.processor, "step", step)
    monkeypatch.setattr(journal, "SNAPSHOT_AFTER_ENTRIES", 3)
    monkeypatch.setattr(messages, "MOST_PER_BATCH", 1)
    monkeypatch.setattr(service, "UPKEEP_WAITS_S", waits_s)
    for sample in trip(0, 18):  # and a new run's journal begins with an entry of its own
        served.inbox.put(incoming("r", "one", sample))
    working = asyncio.create_task(served.work(desk.processor, BrokerAway()))
    await asyncio.to_thread(until, lambda: served.counts["messages"] == 19 and not lengths[-1])
    served.stop()
    await working
    assert max(lengths) == longest_journal
