import json
import re
import sys
from types import SimpleNamespace

import pytest

from streamsvc.cli import main
from streamsvc.lab.bench.examples import write_example
from tests import needs


@pytest.fixture
def testbench(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, from `tmp_path`. Gives what it printed, and any `result.json`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["streamsvc", "testbench", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == code, out + err
        written = tmp_path / "result.json"
        return SimpleNamespace(out=out, err=err, json=written.exists() and json.loads(written.read_text()))

    return run


@pytest.fixture
def example(tmp_path):
    """Writes an example into `tmp_path`, on free ports and with more settings. Gives its bench file."""

    def write(kind, *settings):
        write_example(kind, tmp_path)
        bench = tmp_path / "bench.toml"
        text = re.sub(r"127\.0\.0\.1:\d+", lambda _: f"127.0.0.1:{needs.free_port()}", bench.read_text())
        bench.write_text("\n".join([*settings, text]))
        return bench

    return write
