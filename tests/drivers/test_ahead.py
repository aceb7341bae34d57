import itertools
import threading

import pyarrow as pa
import pytest

from streamsvc_drivers import ahead
from streamsvc_drivers.ahead import read_ahead
from streamsvc_drivers.errors import DriverError


def frame(time_s):
    return pa.record_batch({"time_s": [time_s] * 1000})


def test_an_error_comes_after_the_frames_before_it():
    def damaged():
        yield from map(frame, range(3))
        raise DriverError("damaged")

    with read_ahead(damaged()) as frames:
        assert list(itertools.islice(frames, 3)) == list(map(frame, range(3)))
        with pytest.raises(DriverError, match="damaged"):
            next(frames)


def test_it_reads_unasked_but_only_as_far_as_it_may(monkeypatch):
    monkeypatch.setattr(ahead, "MOST_CELLS", 3000)
    times_s, is_full = itertools.count(), threading.Event()

    def endless():
        for time_s in times_s:
            if time_s == 2:
                is_full.set()
            yield frame(time_s)

    with read_ahead(endless()):
        assert is_full.wait(60)
    assert next(times_s) == 3
