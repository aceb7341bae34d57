import threading

import pytest

import streamsvc
from streamsvc.pipeline import threads
from streamsvc_models.evaluation import mean_table
from streamsvc_models.evaluation.class_table import ClassTable
from tests.traffic import small_fleet, traffic

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("mix", ["draw", "mean"])
def test_the_count_of_cores_changes_no_number(mix, tmp_path, monkeypatch):
    """Tiny chunks stand in for large frames. Some samples are doubled, and some have no speed."""
    table = traffic(vehicles=70, duration_s=60).to_pandas()
    table.loc[::211, "speed_m_s"] = None
    table = table.loc[sorted([*table.index, *table.index[::37]])]
    settings = {"fleet": small_fleet(tmp_path), "mix": mix, "extra": ["wear"]}
    monkeypatch.setattr(threads, "LEAST_CHUNK_ROWS", 100)
    monkeypatch.setattr(threads, "LEAST_SHARE_ROWS", 10)
    monkeypatch.setattr(mean_table, "_FEW_STEPS", 10)
    used, evaluate = set(), ClassTable.evaluate
    monkeypatch.setattr(
        ClassTable, "evaluate", lambda *given: used.add(threading.current_thread()) or evaluate(*given)
    )

    def results(cores):
        monkeypatch.setattr(threads, "core_count", lambda: cores)
        rates = streamsvc.rates(table, **settings)
        used.clear()
        windows = streamsvc.windows(table, window_s=20, **settings)
        return rates.to_pandas().to_csv(), windows.to_pylist(), streamsvc.trust(windows)

    alone = results(1)
    assert used == {threading.current_thread()}
    for cores in (2, 5):
        assert results(cores) == alone
        assert len(used) >= (cores if mix == "draw" else 2)
