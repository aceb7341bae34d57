"""The spool on a file system that is really full."""

import json
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from streamsvc.client.spool import Spool
from streamsvc_drivers.frame import to_frame
from tests.disks import small_disk

ROWS = 500  # 4 kB that do not compress


def frame(number):
    speeds_m_s = np.random.default_rng(number).uniform(0, 30, ROWS)
    return to_frame({"time_s": float(number), "speed_m_s": speeds_m_s})


def drain(spool):
    numbers = []
    while (frames := spool.batch()) is not None:
        numbers += [int(each["time_s"][0].as_py()) for each in frames]
        spool.confirm(len(numbers) * ROWS)
    return numbers


def fill_up(folder):
    with (folder / "filler").open("ab", buffering=0) as filler, suppress(OSError):
        while True:
            filler.write(bytes(4096))


def outgrowing_the_disk(folder):
    with closing(Spool(folder / "spool")) as spool:
        for number in range(1200):
            spool.add(frame(number))
        return drain(spool), spool.dropped


def restarting_on_a_disk_that_others_fill(folder):
    with closing(Spool(folder / "spool")) as spool:
        for number in range(500):
            spool.add(frame(number))
        fill_up(folder)
        spool.add(frame(500))
    fill_up(folder)
    with closing(Spool(folder / "spool")) as again:
        numbers = drain(again)
        for number in range(501, 1000):  # the disk stays full, and the feed goes on
            again.add(frame(number))
            numbers += drain(again)
            fill_up(folder)
        return numbers, spool.dropped + again.dropped


def growing_again_once_there_is_room(folder):
    with closing(Spool(folder / "spool")) as spool:
        fill_up(folder)
        spool.add(frame(0))
        (folder / "filler").unlink()
        for number in range(1, 500):
            spool.add(frame(number))
        return drain(spool), spool.dropped


def on_small_disk(folder, story, size_mb=12):
    with small_disk(folder / "disk", size_mb) as disk:
        command = [*disk.prefix, sys.executable, "-m", "tests.streamsvc.test_full_spool", story.__name__]
        done = subprocess.run([*command, disk.folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return *json.loads(done.stdout), done.stderr


def test_a_spool_that_fills_its_disk_keeps_the_newest_and_drains(tmp_path):
    numbers, dropped, log = on_small_disk(tmp_path, outgrowing_the_disk, 8)
    assert numbers == list(range(dropped // ROWS, 1200))
    assert 700 < len(numbers) < 1200
    assert "is full" in log


def test_a_spool_drains_and_goes_on_while_others_keep_the_disk_full(tmp_path):
    numbers, dropped, _ = on_small_disk(tmp_path, restarting_on_a_disk_that_others_fill)
    assert numbers == list(range(dropped // ROWS, 1000))
    assert dropped <= 2 * ROWS  # for the one frame that came while it could not grow


def test_a_spool_grows_again_once_there_is_room(tmp_path):
    assert on_small_disk(tmp_path, growing_again_once_there_is_room, 20)[:2] == (list(range(500)), 0)


def test_a_path_like_a_windows_shares_is_taken_and_writes_reach_a_macs_disk(tmp_path):
    with closing(Spool(Path(f"/{tmp_path}", "cars #1 100%?", "spool"))) as spool:
        spool.add(frame(0))
        assert spool._db.execute("PRAGMA fullfsync").fetchone() == (1,)
        assert drain(spool) == [0]
    assert [path.name for path in (tmp_path / "cars #1 100%?").iterdir()] == ["spool"]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](Path(sys.argv[2]))))
