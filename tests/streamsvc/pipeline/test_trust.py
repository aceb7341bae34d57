"""The trust figures: what they are, when they warn, and when a run fails."""

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from tests import needs
from tests.release import inputs
from tests.running import Served
from tests.streamsvc.pipeline.driving import PETROL, drive, run

# A kilometre with one spike and two long steps, and a gap that hides another.
TIMES_S = np.r_[0:61, 70:81:10, 180:201]
MIXED = {"time_s": TIMES_S, "speed_m_s": np.where(TIMES_S == 30, 40, 10), "segment": "a"}


def test_a_clean_drive_has_no_doubts():
    result = run(drive([10] * 50, segment="a"), strict=True)
    assert not result.said
    assert {share for shares in result.trust.values() for share in shares.values()} == {0}


def test_the_shares_of_a_steady_drive_are_those_of_its_seconds():
    result = run(MIXED | {"segment": np.where(TIMES_S > 190, "", "a")}, max_gap_s=30)
    expected = {
        "repaired": 0.01,
        "reconstructed": 0.2,
        "unplaced": 0.1,
        "capped": 0,
        "guessed_class": 0,
        "lost": 0.5,
    }
    for of in ("distance", "co2"):
        assert {name: shares[of] for name, shares in result.trust.items()} == pytest.approx(
            expected, abs=1e-4
        )
    assert "50% of the distance (50% of the CO2) is missing" in result.said
    assert "max_gap_s=" in result.said
    assert "is on no segment" in result.said
    assert "rests on repaired" not in result.said


def test_a_drive_without_places_is_unplaced_but_not_warned_of():
    result = run(drive([10] * 50))
    assert (result.trust["unplaced"]["distance"], result.said) == (1, "")


def test_an_engine_too_weak_for_the_drive_is_warned_of():
    result = run(drive([40] * 50), power_kw=15)
    assert (result.trust["capped"]["co2"], "full load" in result.said) == (1, True)


@pytest.mark.parametrize(
    ("columns", "settings", "share"),
    [({}, {}, 1), ({"type": "x7"}, {}, 1), ({"type": "bus"}, {}, 0), ({}, {"fleet": "DE-2024"}, 0)],
)
def test_a_vehicle_of_unknown_kind_has_a_guessed_class(columns, settings, share):
    result = run(drive([10] * 50, vehicle="v", **columns), None, **settings)
    assert result.trust["guessed_class"]["distance"] == share
    assert ("unknown kind" in result.said) == bool(share)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (drive([10] * 5, 600), "max_gap_s="),
        (drive([10] * 5, vehicle=list("abcde")), "what tells them apart"),
        (drive([10] * 5, 0), "duplicate"),
    ],
)
def test_no_distance_from_input_that_moves_is_an_error(samples, cause):
    with pytest.raises(ValueError, match=f"no distance was counted.*{cause}"):
        run(samples)


def test_standing_still_is_no_error():
    assert run(drive([0] * 5), strict=True).km == 0


@pytest.mark.parametrize("table", [pa.table({"a": [1]}), pa.table({"a": [1]}).to_pandas()])
def test_only_our_own_tables_have_figures(table):
    with pytest.raises(ValueError, match="not the Arrow table"):
        streamsvc.trust(table)


def test_long_steps_count_also_where_they_are_not_restored():
    assert run(drive([10] * 5, 60), no_repair=True).trust["reconstructed"]["distance"] == 1


def test_strict_refuses_a_run_that_lost_its_end_to_invalid_samples():
    with pytest.raises(ValueError, match=r"strict=True.*unknown class"):
        run(drive([10] * 50, **{"class": [PETROL] * 25 + ["car-petorl"] * 25}), None, strict=True)


def test_the_command_shows_the_figures_and_strict_writes_nothing(tmp_path):
    inputs.write_csv(path := tmp_path / "mixed.csv", inputs.rows(MIXED | {"segment": ["a"] * len(TIMES_S)}))
    arguments = ("run", path, "--class", PETROL, "--max-gap", 30, "-o", tmp_path / "out.csv")
    assert "20% of the distance" in needs.streamsvc(*arguments, "--strict", code=1).stderr
    assert not (tmp_path / "out.csv").exists()
    lines = needs.streamsvc(*arguments).stdout.partition("Trust\n")[2].splitlines()
    assert lines[1].split()[3:] == ["1.0%", "20.0%", "0.0%", "0.0%", "0.0%", "50.0%"]


def test_the_service_has_the_same_figures_for_a_poor_sparse_feed_also_after_a_kill(tmp_path):
    speeds = inputs.drive(1500)["speed_m_s"]
    kept = np.r_[0:300, 300:1500:60]
    samples = {"time_s": kept, "speed_m_s": np.where(kept % 50 == 7, 0, speeds[kept // 3 * 3])}
    inputs.write_csv(path := tmp_path / "feed.csv", inputs.rows(samples))
    expected = run(path)
    with Served(tmp_path, "--class", PETROL) as served:
        served.feed(path, "poor")
        served.wait_for("poor")
        served.kill()
        status = served.start().wait_for("poor")
        assert status["trust"] == expected.trust
        assert status["totals"]["co2_g"] == pytest.approx(expected.co2_g)
        share = served.metric("streamsvc_trust_ratio", figure="reconstructed", of="co2")
    assert 0.5 < share == expected.trust["reconstructed"]["co2"]
    assert any("steps of over 3 s" in note for note in status["notes"])
