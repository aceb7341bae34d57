import subprocess
import sys

import pytest

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.registry import BUILT_IN, entries, open_driver
from tests import needs
from tests.drivers.contract import column, read


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """The manual's example driver, installed beside a package that is broken."""
    manual = (needs.ROOT / "docs/guides/writing-a-driver.md").read_text()
    (tmp_path / "steady.py").write_text(manual.split("```python\n")[1].split("```")[0])
    (info := tmp_path / "steady-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: steady\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[streamsvc.drivers]\nsteady = steady:ENTRY\nbroken = nowhere:ENTRY\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")


@pytest.mark.usefixtures("plugin")
def test_an_entry_point_adds_a_driver(caplog):
    assert column(read(open_driver("steady://36")), "speed_m_s") == pytest.approx([10] * 60)
    assert "'broken' cannot be loaded" in caplog.text


@pytest.mark.usefixtures("plugin")
def test_the_command_lists_every_driver_with_an_example():
    listed = [line.split(maxsplit=1) for line in needs.streamsvc("drivers").stdout.splitlines()]
    assert listed == sorted([["steady", "steady://50"], *([entry.name, entry.example] for entry in BUILT_IN)])


def test_the_manual_has_a_row_for_every_driver():
    manual = (needs.ROOT / "docs/reference/drivers.md").read_text()
    assert [entry.name for entry in entries() if f"`{entry.name}`" not in manual] == []


@pytest.mark.parametrize(
    ("source", "cause"),
    [("warp://9", "no driver reads warp://9"), ("nowhere.csv", "No such file"), (".", "directory")],
)
def test_a_source_that_no_driver_reads(source, cause):
    with pytest.raises(DriverError, match=cause):
        open_driver(source)


def test_no_driver_is_imported_before_it_is_used():
    script = "import sys, streamsvc_drivers.registry; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "streamsvc_drivers.files" in imported
    assert not {"streamsvc_drivers" + entry.target.split(":")[0] for entry in BUILT_IN} & set(imported)
