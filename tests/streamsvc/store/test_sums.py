"""Remembered sums against plain ones of the window rows."""

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamsvc.results.totals import summed
from streamsvc.store import sums
from streamsvc.store.reader import reading
from streamsvc.store.sums import Question, Sums
from tests.streamsvc.service.harness import Desk, sample, trip

BY_SEGMENT = Question(("segment",))
PANES = range(-70, 600)  # of a second each


@pytest.fixture
def desk(tmp_path):
    desk = Desk(tmp_path, window_s=1, every_s=1, vehicle_class="car-petrol-euro4")
    desk.send([sample(time_s, segment=f"s{time_s % 7}") for time_s in PANES if not 200 < time_s < 300])
    yield desk
    desk.processor.store.close()


@pytest.fixture
def unpacked(monkeypatch):
    """Grows by one for each part of a pane that is read."""
    calls, original = [], sums._unpacked
    monkeypatch.setattr(sums, "_unpacked", lambda *arguments: calls.append(1) or original(*arguments))
    return calls


def co2_g(remembered, desk, first=-math.inf, stop=math.inf):
    with reading(desk.config.data) as store:
        rows = remembered.of(store, store.run("r"), BY_SEGMENT, first, stop)
    return {row["segment"]: row["co2_g"] for row in summed(rows, ["segment"]).to_pylist()} if rows else {}


def plain_co2_g(rows, first=-math.inf, stop=math.inf):
    totals = Counter()
    for row in rows:
        if first <= row["begin_s"] < stop:
            totals[row["segment"]] += row["co2_g"]
    return pytest.approx(dict(totals), rel=1e-12)


@pytest.mark.parametrize("room_bytes", [sums.REMEMBERED_BYTES, 50_000])
def test_any_stretch_is_the_sum_of_its_windows(room_bytes, desk, monkeypatch):
    monkeypatch.setattr(sums, "REMEMBERED_BYTES", room_bytes)
    remembered, rows = Sums(), desk.stored()
    for first, stop in [(220, 280), *np.sort(np.random.default_rng(1).integers(-90, 620, (8, 2))).tolist()]:
        assert co2_g(remembered, desk, first, stop) == plain_co2_g(rows, first, stop)
    assert remembered._memory.bytes <= room_bytes


def test_new_and_late_samples_count_and_cost_few_panes(desk, unpacked):
    remembered = Sums()
    before = co2_g(remembered, desk)
    assert len(unpacked) > 500
    unpacked.clear()
    desk.send(trip(600, 602) + trip(500, 502, "late"))
    assert co2_g(remembered, desk) == plain_co2_g(desk.stored())
    assert co2_g(remembered, desk) != before
    assert len(unpacked) < 3 * sums.BRANCHES


def test_with_little_room_the_large_blocks_are_the_ones_kept(desk, unpacked, monkeypatch):
    monkeypatch.setattr(sums, "REMEMBERED_BYTES", 500_000)  # for 30 of about 90 blocks
    remembered = Sums()
    co2_g(remembered, desk)
    unpacked.clear()
    assert co2_g(remembered, desk, 0, 450) == plain_co2_g(desk.stored(), 0, 450)
    assert len(unpacked) < 3 * sums.BRANCHES


def test_threads_share_the_work(desk, unpacked):
    remembered = Sums()
    with ThreadPoolExecutor(4) as threads:
        answers = list(threads.map(lambda _: co2_g(remembered, desk), range(4)))
    assert all(answer == plain_co2_g(desk.stored()) for answer in answers)
    assert len(unpacked) <= len(PANES)
