"""Users' scripts under `mypy --strict`, against the wheel as pip installs it."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from docs import public
from tests import needs

SCRIPTS = Path(__file__).parent / "scripts"


def run(*words, folder):
    environment = {name: text for name, text in os.environ.items() if name not in ("PYTHONPATH", "MYPYPATH")}
    return subprocess.run(list(map(str, words)), cwd=folder, env=environment, capture_output=True, text=True)


def succeed(*words, folder):
    done = run(*words, folder=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """Each one's script, line and code, and its text."""
    folder = tmp_path_factory.mktemp("user")
    succeed(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, folder=needs.ROOT)
    (wheel,) = folder.glob("*.whl")
    venv.create(folder / "venv", symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", vars=dict.fromkeys(["base", "platbase"], folder / "venv"))
    python, packages = shutil.which("python", path=paths["scripts"]), Path(paths["purelib"])
    offline = ("--no-index", "--no-deps", "--no-compile", "--disable-pip-version-check")
    succeed(sys.executable, "-m", "pip", "install", *offline, "--target", packages, wheel, folder=folder)
    # It lends the dependencies. Python reads no further .pth files there, so the checkout stays out of sight.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    home = succeed(python, "-c", "import streamsvc; print(streamsvc.__file__)", folder=folder)
    assert Path(home.strip()).is_relative_to(packages)

    scripts = [Path(shutil.copy(each, folder)).name for each in SCRIPTS.glob("*.py")]
    options = ("--strict", "--config-file=", "--python-executable", python, "--cache-dir", os.devnull)
    done = run(sys.executable, "-m", "mypy", *options, *scripts, folder=folder)
    assert "(checked 2 source files)" in done.stdout, done.stdout + done.stderr
    found = re.finditer(r"^(.+?):(\d+): error: .*\[([\w-]+)\]$", done.stdout, re.M)
    return {(each[1], int(each[2]), each[3]): each[0] for each in found}


def test_a_right_script_passes(errors):
    assert [text for (script, _, _), text in errors.items() if script != "mistyped.py"] == []


def test_each_mistake_is_caught(errors):
    lines = (SCRIPTS / "mistyped.py").read_text().splitlines()
    marked = {(number, line.partition("  # ")[2]) for number, line in enumerate(lines, 1) if "  # " in line}
    assert {(number, code) for script, number, code in errors if script == "mistyped.py"} == marked


def test_the_right_script_uses_every_public_name():
    nodes = ast.walk(ast.parse((SCRIPTS / "typed.py").read_text()))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    names = (name for name, value in public.everything() if not inspect.ismodule(value))
    assert [name for name in names if name.rpartition(".")[2] not in used] == []
