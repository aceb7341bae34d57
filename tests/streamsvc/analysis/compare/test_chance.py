"""Between two sets of seeds of one scenario on SUMO, every change is chance."""

import pandas as pd
import pytest

from benchmarks import intervals
from tests.streamsvc.village import command


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return intervals.simulated(intervals.thin_town(tmp_path_factory.mktemp("chance"), 200), 30)


@pytest.mark.parametrize("seeds", [5, 10])
def test_intervals_hold_and_false_marks_stay_within_the_rate(runs, seeds):
    """The deals share their 30 runs, so each share is uncertain by a point or two."""
    shares = intervals.trials(runs, seeds, 300).mean()
    assert 0.92 < shares["network"] < 0.98
    assert 0.94 < shares["segments"] < 0.97
    assert 0.94 < shares["planted held"] < 0.98
    assert shares["any false mark"] < 0.07
    assert shares["false among marks"] < 0.06


def test_the_table_has_chance_changes_and_marks_none(runs, tmp_path):
    command("compare", *(",".join(map(str, runs[first::2])) for first in (0, 1)), "-o", tmp_path / "rows.csv")
    rows = (
        pd.read_csv(tmp_path / "rows.csv").query("quantity == 'nox_g'").dropna(subset=["segment", "low_pct"])
    )
    assert rows.change_pct.abs().median() > 5
    assert ((rows.low_pct <= 0) & (rows.high_pct >= 0)).mean() > 0.85
    assert not rows.changed.any()
