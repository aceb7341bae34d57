"""What is left when a file cannot take its place, or the command is stopped."""

import errno
import re
import signal
import subprocess
from pathlib import Path

import pytest

from streamsvc.errors import StreamsvcError
from streamsvc.results.files import replacing
from tests import needs
from tests.running import until
from tests.streamsvc import village


def kept_files(said):
    return [Path(each) for each in re.findall(r"the finished file is (\S+)", said)]


@pytest.mark.parametrize(
    ("name", "kept_name"),
    [("out.csv.gz", r"out-\w{8}\.csv\.gz"), ("o" * 250 + ".csv", r"\.streamsvc-\w{8}\.part")],
    ids=["beside it", "no room in the name"],
)
def test_a_file_that_cannot_take_its_place_is_kept(name, kept_name, tmp_path):
    def write():
        with replacing(tmp_path / name) as file:
            file.write(b"finished")
            (tmp_path / name).mkdir()

    with pytest.raises(StreamsvcError, match="cannot replace") as raised:
        write()
    (kept,) = kept_files(str(raised.value))
    assert re.fullmatch(kept_name, kept.name)
    assert kept.read_bytes() == b"finished"
    assert set(tmp_path.iterdir()) == {kept, tmp_path / name}


@pytest.mark.parametrize("locked", [["samples.csv"], ["trips.csv", "windows.csv"]])
def test_an_output_that_is_open_elsewhere_costs_none_of_the_others(locked, tmp_path, monkeypatch):
    def arguments(folder):
        outputs = {"-o": "windows.csv", "--per-trip": "trips.csv", "--per-sample": "samples.csv"}
        return ["run", samples, *(word for flag, name in outputs.items() for word in (flag, folder / name))]

    def replace_as_on_windows(draft, target):
        if target.name in locked:
            raise PermissionError(errno.EACCES, "Access is denied")
        return draft.rename(target)

    samples = village.write_samples(tmp_path / "in.csv", village.traffic())
    village.command(*arguments(tmp_path / "free"))
    monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    said = village.refusal(*arguments(tmp_path / "held"))
    assert len(kept_files(said)) == said.count("Access is denied") == len(locked)
    written = [*kept_files(said), *(tmp_path / "held").glob("*s.csv")]
    assert sorted(map(Path.read_bytes, written)) == sorted(
        map(Path.read_bytes, (tmp_path / "free").iterdir())
    )


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGHUP], ids=["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_the_earlier_file_and_no_part(sent, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path_factory.mktemp("scratch")))
    (tmp_path / "samples.csv").write_text("earlier")
    command = [*needs.STREAMSVC, "run", "-", "--per-sample", "samples.csv", "--per-trip", "trips.csv"]
    handled = signal.signal(sent, signal.SIG_DFL)  # or under nohup the command would inherit its deafness
    with subprocess.Popen(command, stdin=subprocess.PIPE, cwd=tmp_path) as waiting:
        signal.signal(sent, handled)
        until(lambda: len(list(tmp_path.glob(".*.part"))) == 2, 60)
        waiting.send_signal(sent)
        assert waiting.wait(60) == -sent
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"samples.csv": "earlier"}
