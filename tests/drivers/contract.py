"""What every driver promises. Subclass `DriverContract` as `TestSomething` and give it a fixture `case`."""

import dataclasses
import shutil
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from streamsvc_drivers.columns import CONVERSIONS, TEXT_COLUMNS
from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import ROW, numbers, until_s
from streamsvc_drivers.registry import entries, open_driver

NUMERIC_COLUMNS = {conversion.column for conversion in CONVERSIONS.values()}


@dataclasses.dataclass
class Case:
    source: str | Path
    driver: str  # the name of the entry that must claim the source
    options: Options = dataclasses.field(default_factory=Options)
    samples: int | None = None  # all that a recording holds, or how many to read from a live source
    top_speed_m_s: float | None = None  # known without the driver


def read(driver, enough=None):
    """The frames of a driver, until it ends or has given enough samples."""
    frames = []
    with closing(driver.frames()) as stream:
        for frame in stream:
            frames.append(frame)
            if enough and sum(map(len, frames)) >= enough:
                break
    return frames


def column(frames, name):
    return np.concatenate([numbers(frame, name) for frame in frames if name in frame.schema.names])


def _open_files():
    return {target.resolve() for target in Path("/proc/self/fd").glob("*")}


def _check_columns(frame):
    assert isinstance(frame, pa.RecordBatch)
    assert {"time_s", "speed_m_s"} <= set(frame.schema.names)
    assert len(set(frame.schema.names)) == frame.num_columns
    frame.validate(full=True)
    for field in frame.schema:
        assert field.name in {*NUMERIC_COLUMNS, *TEXT_COLUMNS, ROW}
        assert field.type == (
            pa.string() if field.name in TEXT_COLUMNS else pa.int64() if field.name == ROW else pa.float64()
        )


def _check_order(frames):
    promised_s = -np.inf
    for frame in frames:
        assert not (numbers(frame, "time_s") < promised_s).any(), "a frame broke an earlier promise"
        promised_s = max(promised_s, until_s(frame))
    time_s = column(frames, "time_s")
    assert (np.diff(time_s[np.isfinite(time_s)]) >= 0).all()


class DriverContract:
    @pytest.fixture
    def driver(self, case):
        return open_driver(str(case.source), case.options)

    def test_gives_its_samples_in_order_under_the_frames_names_and_units(self, case, driver):
        (entry,) = (entry for entry in entries() if entry.name == case.driver)
        assert type(driver).__name__ == entry.target.split(":")[1]
        frames = read(driver, case.samples if driver.live else None)
        for frame in frames:
            _check_columns(frame)
        _check_order(frames)
        speeds = column(frames, "speed_m_s")
        assert np.isfinite(speeds).any()
        if case.samples:
            assert len(speeds) >= case.samples if driver.live else len(speeds) == case.samples
        if case.top_speed_m_s is not None:
            assert speeds[np.isfinite(speeds)].max() == pytest.approx(case.top_speed_m_s, rel=0.01, abs=0.01)
        assert driver.name
        assert all(isinstance(text, str) and text for text in (*driver.notes, *driver.skipped))
        assert driver.progress is None or 0 <= driver.progress <= 1
        if not driver.live:
            again = read(open_driver(str(case.source), case.options))
            np.testing.assert_array_equal(column(again, "speed_m_s"), speeds)

    def test_holds_nothing_before_it_is_read_or_after_it_is_closed(self, case):
        threads, source = set(threading.enumerate()), Path(case.source).resolve()
        held_before = source in _open_files()
        driver = open_driver(str(case.source), case.options)
        assert (source in _open_files()) == held_before
        assert read(driver, enough=1)
        assert (source in _open_files()) == held_before
        # A peer's own threads are daemons, or end with the connection.
        deadline = time.monotonic() + 20
        while left := [each for each in set(threading.enumerate()) - threads if not each.daemon]:
            assert time.monotonic() < deadline, f"still running: {left}"
            time.sleep(0.02)

    def test_a_damaged_source_gives_samples_or_a_driver_error(self, case, driver, tmp_path):
        if driver.live or not Path(case.source).is_file():
            with suppress(DriverError):  # an address without its device must not crash before it is read
                assert open_driver(str(case.source).partition("://")[0] + "://", case.options).name
            return
        whole, random = Path(case.source).read_bytes()[: 1 << 18], np.random.default_rng(1)
        spotted = np.frombuffer(whole, np.uint8).copy()
        spotted[random.integers(len(whole) // 2, len(whole), 20)] = random.integers(0, 256, 20)
        copy = tmp_path / "damaged" / Path(case.source).name
        copy.parent.mkdir()
        for damaged in (whole[: len(whole) * 2 // 3], whole[:40], spotted.tobytes(), random.bytes(2000)):
            copy.write_bytes(damaged)
            with suppress(DriverError):
                for frame in read(type(driver)(str(copy), case.options)):
                    _check_columns(frame)
        shutil.rmtree(copy.parent)
        with pytest.raises(DriverError, match=copy.name):
            read(type(driver)(str(copy), case.options))
