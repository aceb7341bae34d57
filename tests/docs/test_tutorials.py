"""The tutorials, followed as they are written.

A code block with a file's name as its title is saved, or with ", continued" appended to it. In a `console`
block, each line after `$ ` is run and must print the lines below it, where `...` stands for any text. The
first terminal's command stays running. The `python` blocks without a title run in turn, like a notebook's
cells. Each must print, warnings included, what the `text` block after it shows, or else nothing.
"""

import io
import os
import re
import shlex
import signal
import subprocess
import sys
import warnings
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import pytest

from tests import needs, traci_network
from tests.running import Process, until

BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)
COMMAND = re.compile(r"^\$ (.+)\n((?:(?!\$ ).*\n)*)", re.M)
NUMBER = r"(?<![\w.:])([-+]?\d[\d,]*(?:\.\d+)?)(?![\w.:])"
PROGRESS = re.compile(r"^(Compiling the kernels .*|[\d,]+ samples(, \d+%)?)\n", re.M)
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PYTHONUNBUFFERED": "1",  # keeps output and errors in the order in which a terminal shows them
    "no_proxy": "127.0.0.1",
}


def same_number(shown, printed):
    """A fit's last digits depend on the machine, so allow 0.5 % or one in the last decimal."""
    decimals = len(shown.partition(".")[2])
    expected = float(shown.replace(",", ""))
    slack = max(0.005 * abs(expected), 1.01 * 10**-decimals if decimals else 0)
    return abs(float(printed.replace(",", "")) - expected) <= slack


def agrees(shown, printed):
    shown, printed = " ".join(shown.split()), " ".join(PROGRESS.sub("", printed).split())
    passages = [re.split(NUMBER, passage.strip()) for passage in shown.split("...")]
    pattern = ".*?".join(NUMBER.join(map(re.escape, parts[::2])) for parts in passages)
    numbers = [number for parts in passages for number in parts[1::2]]
    match = re.fullmatch(pattern, printed)
    return bool(match) and all(map(same_number, numbers, match.groups()))


def run(command, shown, folder):
    done = subprocess.run(
        shlex.split(command),
        cwd=folder,
        env=ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, f"$ {command}\n{done.stdout}"
    assert agrees(shown, done.stdout), f"$ {command}\n{done.stdout}\nThe tutorial shows:\n{shown}"


def run_cell(code, shown, folder, names):
    """In this process, which spares loading the kernels again."""
    with (
        chdir(folder),
        patch.dict(os.environ, ENVIRONMENT),
        patch.object(sys, "path", [str(folder), *sys.path]),
        redirect_stdout(io.StringIO()) as output,
        redirect_stderr(output),
        warnings.catch_warnings(action="always", category=UserWarning),
    ):
        warnings.simplefilter("ignore", ResourceWarning)  # other tests' sockets may be collected here
        warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
        exec(compile(code, "<tutorial>", "exec"), names)
    assert agrees(shown, output.getvalue()), f"{code}\n{output.getvalue()}\nThe tutorial shows:\n{shown}"


def blocks(text):
    """Each block's language, title and content, and the output that is shown for a Python cell."""
    found = BLOCK.findall(text)
    while found:
        language, title, content = found.pop(0)
        has_output = (language, title) == ("python", "") and found and found[0][:2] == ("text", "")
        yield language, title, content, found.pop(0)[2] if has_output else ""


class FirstTerminal(Process):
    def __init__(self, command, shown, folder):
        self.command, self.shown, self.folder = command, shown, folder

    def start(self):
        log = self.folder / "first-terminal.log"
        self.launch(shlex.split(self.command), log, cwd=self.folder, env=ENVIRONMENT)
        printed = until(lambda: PROGRESS.sub("", log.read_text()))
        assert agrees(self.shown, printed), printed
        return self


def follow(tutorial, folder):
    text = (needs.ROOT / "docs/tutorials" / tutorial).read_text(encoding="utf-8")
    ports = {"1883": str(needs.free_port()), "8000": str(needs.free_port())}
    text = re.sub(r"\b(1883|8000)\b", lambda port: ports[port[0]], text)
    with ExitStack() as running:
        terminals, names = [], {"__name__": "__main__"}
        for language, title, content, output in blocks(text):
            if language == "console":
                steps = COMMAND.findall(content)
                assert steps, f"no command in:\n{content}"
                for command, shown in steps:
                    if title == "first terminal":
                        terminals.append(running.enter_context(FirstTerminal(command, shown, folder)))
                    else:
                        run(command, shown, folder)
            elif title:
                name = title.removesuffix(", continued")
                with (folder / name).open("w" if name == title else "a", encoding="utf-8") as file:
                    file.write(content)
            elif language == "python":
                run_cell(content, output, folder, names)
            else:
                assert "pip install" in content, f"only the installation may go untested:\n{content}"
        for terminal in terminals:
            assert terminal.stop(signal.SIGINT) == 0


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The folder as the first tutorial leaves it."""
    needs.sumo_folder()
    folder = tmp_path_factory.mktemp("tutorials")
    follow("first-result.md", folder)
    return folder


def test_a_first_result(town):
    assert "A1B1" in (town / "electric.html").read_text(encoding="utf-8")


def test_a_live_city(town):
    follow("live-city.md", town)


def test_a_calibration(town):
    follow("calibration.md", town)


def test_from_trajectories_to_a_map(town):
    follow("python.md", town)
    assert "NOx per km of road" in (town / "nox.svg").read_text(encoding="utf-8")


def test_a_signal_that_watches_nox(tmp_path):
    needs.sumo_folder()
    with traci_network.confined():
        follow("signal-control.md", tmp_path)


def test_a_study(tmp_path):
    needs.sumo_folder()
    needs.program("ogrinfo")
    follow("study.md", tmp_path)
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    for title in ("The annual inventory", "Map: Change in NOx", "NOx by zone", "NOx along High Street"):
        assert title in report
    assert "High Street, part 1, south side, 2030" in report


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("1,001 g\nof  co2_g\nat 1.3 m/s", True),
        ("1,010 g\nat 1.2 m/s", False),
        ("1,000 g\nat 1.4 m/s", False),
        ("1,000 kg\nat 1.2 m/s", False),
        ("1,000 g\nat 1.2 m/s\nA warning", False),
    ],
)
def test_other_output_than_is_shown_is_noticed(printed, expected):
    assert agrees("1,000 g\n...\nat 1.2 m/s\n", printed) is expected


@pytest.mark.parametrize(
    ("code", "shown"),
    [("print(x + 1)", "```text\n2\n```"), ("print(x)", ""), ("import warnings; warnings.warn('a')", "")],
)
def test_a_cell_that_prints_other_than_is_shown_is_noticed(code, shown, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```python\nx = 2\n```\n```python\n{code}\n```\n{shown}\n")
    with pytest.raises(AssertionError, match="The tutorial shows"):
        follow(page, tmp_path)
