"""A store from Python, beside the same samples computed in Python."""

import gzip
import tarfile
from pathlib import Path

import pyarrow as pa
import pytest

import streamsvc
from streamsvc.store import schema
from tests.release import pins
from tests.streamsvc import village
from tests.streamsvc.service.harness import Desk, trip

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

SAMPLES = village.traffic()
EARLIER = sorted((Path(__file__).parents[1] / "store/fixtures").glob("version*.sqlite.gz"))


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return village.write_network(tmp_path_factory.mktemp("village"))


@pytest.fixture(scope="module")
def store(network):
    runs = {"monday": [SAMPLES[0], *SAMPLES], "short": SAMPLES[:50]}
    return streamsvc.open_store(village.stored(network.parent, runs, network=network))


def test_the_runs_are_listed(store):
    runs = store.runs().select(["run", "state", "sources", "samples"]).to_pylist()
    assert [list(each.values()) for each in runs] == [["monday", "ended", 1, 1100], ["short", "ended", 1, 50]]


def test_its_tables_are_those_of_a_run_in_python(store, network):
    samples, keywords = pa.Table.from_pylist(SAMPLES), {"window_s": 100, "every_s": 50, "by_category": True}
    windows = streamsvc.windows(samples, network=network, **keywords)
    stored = store.windows("monday", **keywords)
    assert stored.to_pylist() == windows.to_pylist()
    assert streamsvc.with_geometry(stored)["geometry"].equals(streamsvc.with_geometry(windows)["geometry"])
    assert store.trust("monday") == streamsvc.trust(stored) == streamsvc.trust(windows)
    theirs = str(streamsvc.summary(windows)).split("\n\n")
    assert str(streamsvc.summary(stored)).split("\n\n")[1:3] == theirs[1:3]

    cells = streamsvc.grid(samples, network=network, cell_m=100)
    assert streamsvc.with_geometry(store.grid("monday", cell_m=100)).equals(streamsvc.with_geometry(cells))
    sums = store.totals("monday", by=["segment", "category"]).to_pylist()
    expected = streamsvc.totals(windows, by=["segment", "category"]).to_pylist()
    assert sums == [pytest.approx(row) for row in expected]


def test_totals_cut_no_window_off_between_two_times(store):
    # Three vehicles drive throughout, and two more until 99 s.
    assert store.totals("monday", begin_s=70, end_s=130)["vehicle_s"].to_pylist() == [3 * 60 + 2 * 30]
    assert set(store.windows("monday", begin_s=50, end_s=190)["begin_s"].to_pylist()) == {60, 120}


def test_the_services_notes_are_warned_of(store):
    with pytest.warns(streamsvc.StreamsvcWarning) as caught:
        result = store.totals("monday")
    assert [str(each.message) for each in caught] == store.notes("monday") == streamsvc.notes(result)
    assert caught[-1].category is streamsvc.TrustWarning
    assert "1 rows were skipped: duplicate" in str(caught[-1].message)


def test_a_live_run_gives_its_closed_windows_and_says_so(tmp_path):
    desk = Desk(tmp_path, allowed_delay_s=0)
    desk.send(trip(0, 130))
    store = streamsvc.open_store(desk.config.data)
    with pytest.warns(streamsvc.StreamsvcWarning, match="has not ended"):
        assert store.totals("r")["vehicle_s"].to_pylist() == [119]
    desk.send(trip(131, 190))
    assert store.windows("r")["end_s"].to_pylist() == [60, 120, 180]
    desk.processor.store.close()


def check_unchanged_and_readable(folder, window_s=60):
    before = (folder / schema.FILE_NAME).read_bytes()
    store = streamsvc.open_store(folder)
    name = store.runs()["run"][0].as_py()
    total_km = store.totals(name)["distance_km"][0].as_py()
    windows = store.windows(name, window_s=window_s)
    assert total_km == pytest.approx(sum(windows["distance_km"].to_pylist()))
    assert total_km > 0
    assert f"Run {name}" in str(streamsvc.summary(windows))
    assert (folder / schema.FILE_NAME).read_bytes() == before
    return store, name


@pytest.mark.parametrize("fixture", EARLIER, ids=lambda path: path.name)
def test_every_earlier_format_is_read(fixture, tmp_path):
    (tmp_path / schema.FILE_NAME).write_bytes(gzip.decompress(fixture.read_bytes()))
    check_unchanged_and_readable(tmp_path)


def test_a_run_of_the_first_release_has_no_trust_figures_rather_than_perfect_ones(tmp_path):
    with tarfile.open(pins.FIXTURES / "store.tar.xz") as tar:
        tar.extractall(tmp_path, filter="data")
    store, name = check_unchanged_and_readable(tmp_path, 100)
    for ask in (lambda: store.trust(name), lambda: streamsvc.trust(store.windows(name))):
        with pytest.raises(streamsvc.StreamsvcError, match="no trust figures"):
            ask()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda store: streamsvc.open_store(store.folder / "none"), "holds no store"),
        (lambda store: store.windows("tuesday"), "no run named 'tuesday'.*monday"),
        (lambda store: store.windows("monday", window_s=15), "multiples of 10 s"),
        (lambda store: store.totals("monday", begin_s=15), "begin_s and end_s must be multiples of 10 s"),
        (lambda store: store.totals("monday", begin_s=60, end_s=0), "the earlier"),
        (lambda store: store.windows("monday", begin_s=9000), "between these times"),
        (lambda store: store.grid("monday", cell_m=0), "cell_m= is the side"),
    ],
)
def test_a_wrong_question_is_refused(store, call, message):
    with pytest.raises(streamsvc.StreamsvcError, match=message):
        call(store)


def test_a_store_says_whose_flags_it_names_and_raises_public_errors(tmp_path):
    nameless = [{"time_s": time_s, "speed_m_s": 5} for time_s in range(3)]
    store = streamsvc.open_store(village.stored(tmp_path, {"run": nameless}))
    flagged = [note for note in store.notes("run") if " --" in note]
    assert flagged
    assert all("`streamsvc serve`" in note for note in flagged)
    with pytest.raises(streamsvc.StreamsvcError, match="no run named") as caught:
        store.totals("other")
    assert caught.type.__name__ in streamsvc.__all__
