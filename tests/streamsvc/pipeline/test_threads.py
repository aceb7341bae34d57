import threading
import time
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from streamsvc.pipeline import pipeline, threads, vehicles
from streamsvc.pipeline.chance import Chance
from streamsvc.pipeline.panes import Grid
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.frame import to_frame
from streamsvc_models.evaluation import mean_table
from streamsvc_models.evaluation.class_table import ClassTable
from tests.traffic import ring, small_fleet, traffic


def untidy_traffic():
    """Some samples are doubled and some have no speed. One vehicle has long steps, and comes back later."""
    table = traffic(vehicles=70, duration_s=150).to_pandas()
    table.loc[::211, "speed_m_s"] = None
    times_s = table.time_s.where(table.vehicle == "v0")
    table = table[~(times_s.between(5, 60) | ((times_s > 70) & (times_s % 25 < 4)))]
    return to_frame(table.loc[sorted([*table.index, *table.index[::37]])])


def results(frames, settings, overlaps):
    with closing(pipeline.Pipeline(settings, ring(), Grid.of(20))) as run:
        run.classes.chance, source = Chance(), run.source("source")
        if overlaps:
            run.overlap_slices()
        for frame in frames:
            run.push(frame, source)
        run.end(source)
        draws = sorted((each.km, *each.emitted_g) for each in run.classes.chance.sums())
        return window_rows(run.take(), run.grid).to_pylist(), run.counts.samples, run.counts.tally, draws


@pytest.mark.parametrize("mix", ["draw", "mean"])
def test_the_count_of_cores_changes_no_number(mix, tmp_path, monkeypatch):
    """Tiny frames stand in for large ones, and the threads dawdle, so that whatever overtakes them shows."""
    whole, used, evaluate = untidy_traffic(), set(), ClassTable.evaluate
    cuts = np.cumsum(np.resize([90, 70, 25, 130, 62], len(whole) // 75))
    frames = [whole[start:stop] for start, stop in pairwise([0, *cuts[cuts < len(whole)], len(whole)])]
    settings = Settings(fleet=small_fleet(tmp_path), mix=mix, extra=["wear"], allowed_delay_s=0)
    expected = results([whole], settings, overlaps=False)

    def dawdling(*given):
        used.add(threading.current_thread())
        time.sleep(0.001 * (threading.current_thread() is not threading.main_thread()))
        return evaluate(*given)

    monkeypatch.setattr(ClassTable, "evaluate", dawdling)
    monkeypatch.setattr(pipeline, "RELEASE_ROWS", 700)
    monkeypatch.setattr(vehicles, "_SPARE_SLOTS", 0)
    monkeypatch.setattr(threads, "LEAST_CHUNK_ROWS", 30)
    monkeypatch.setattr(threads, "LEAST_SHARE_ROWS", 12)
    monkeypatch.setattr(mean_table, "_FEW_STEPS", 100)
    for cores, overlaps in ((1, True), (2, True), (5, True), (3, False)):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        used.clear()
        assert results(frames, settings, overlaps) == expected
        assert len(used) >= min(cores, 3 if mix == "draw" else 2)
        assert cores > 1 or used == {threading.main_thread()}
