"""The command line and the driver interface."""

import re
import subprocess
import sys

import pytest

from tests import needs
from tests.release import inputs, pins
from tests.running import read_parquet

OPTION = re.compile(
    r"^  (?P<names>-[\w-]+(?:(?:, | / )-[\w-]+)*)(?P<value> \S)?(?P<rest>.*(?:\n {3,}.*)*)", re.M
)
ARGUMENT = re.compile(r"(?:\{.*?\}|\[.*\]|[^\s{\[]+)(?:\.\.\.)?")


def described(*command):
    """The command and those below it, as their help describes them."""
    text = needs.streamsvc(*command, "--help").stdout
    usage = " ".join(text.partition("\n\n")[0].split()).partition("[OPTIONS]")[2]
    below = re.findall(r"^  ([a-z][\w-]*)", text.partition("\nCommands:")[2], re.M)
    options = list(OPTION.finditer(text))
    found = {
        "positionals": [
            {"required": not word.startswith("["), "several": word.endswith("...")}
            for word in ([] if below else ARGUMENT.findall(usage))
        ],
        "required": sorted(each["names"].split()[-1] for each in options if "[required]" in each["rest"]),
    }
    for option in options:
        names = re.findall(r"-[\w-]+", option["names"])
        long = next(name for name in names if name.startswith("--"))
        for name in names:
            found[name] = ("value" if option["value"] else "switch") if name.startswith("--") else long
    commands = {" ".join(["streamsvc", *command]): found}
    for name in below:
        commands |= described(*command, name)
    return commands


def test_commands_flags_and_positionals():
    pins.check("commands", described())


def test_the_defaults_of_serve_that_a_test_cannot_occupy():
    entries = {
        each["names"]: each["rest"] for each in OPTION.finditer(needs.streamsvc("serve", "--help").stdout)
    }
    defaults = {"--host": "127.0.0.1", "--mqtt-port": 1883, "--http-port": 8000, "--shards": 4}
    for flag, default in (defaults | {"--data": "streamsvc-data"}).items():
        assert re.search(rf"(?i)default:\s+{default}\b", re.sub(r"-\n +", "-", entries[flag])), flag


def test_class_names():
    names = re.findall(r"^ +([a-z][\w-]+) ", needs.streamsvc("classes").stdout, re.M)
    pins.check("class-names", dict.fromkeys(sorted(set(names) - {"kg"}), "listed"))


def test_the_classes_can_be_fitted_again(tmp_path):
    """Without the public data, since a fit rewrites the package."""
    command = [sys.executable, "-m", "streamsvc_models.fleet.fit", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "factors/emep_hot.csv" in done.stderr


@pytest.fixture(scope="module")
def with_drivers(tmp_path_factory):
    return inputs.install_drivers(tmp_path_factory.mktemp("site"))


def test_drivers_are_listed_with_another_packages(with_drivers):
    lines = needs.streamsvc("drivers", env=with_drivers).stdout.splitlines()
    pins.check("drivers", {line.split()[0]: "listed" for line in lines if line.strip()})


def test_another_packages_driver_is_run(with_drivers, tmp_path):
    output = tmp_path / "windows.parquet"
    done = needs.streamsvc("run", "steady://50", "-o", output, env=with_drivers)
    pins.check("steady-driver", pins.columns(read_parquet(output)))
    said = done.stdout + done.stderr
    assert "the road is taken as level" in said
    assert re.search(r"\b7\b.*a remark|a remark.*\b7\b", said)
    assert (
        "steady://fast needs a speed"
        in needs.streamsvc("run", "steady://fast", env=with_drivers, code=1).stderr
    )


def test_another_packages_driver_claims_a_file_and_gets_the_options(with_drivers, tmp_path):
    (tmp_path / "drive.csv").write_text("STEADY\n")
    needs.streamsvc(
        "run", "drive.csv", "--speed-unit", "mph", "-o", "w.parquet", env=with_drivers, cwd=tmp_path
    )
    assert read_parquet(tmp_path / "w.parquet")[0]["distance_km"] == pytest.approx(10 * 1.609344 / 360)


@pytest.mark.parametrize(
    ("source", "refused"),
    [
        ("tacho://0", "--pace"),
        ("gpsd://127.0.0.1:{port}", "--pace"),
        (str(pins.FIXTURES / "benches/pems/bench.toml"), "--pace"),
        ("steady://50", "--spool"),
        ("sumo://127.0.0.1:{port}", "--spool"),
        ("vissim://model_001.fzp", "--spool"),
    ],
    ids=["live driver", "gpsd", "bench", "plain driver", "live SUMO", "live Vissim"],
)
def test_devices_spool_and_simulators_wait(source, refused, with_drivers, tmp_path):
    """Each kind refuses the other's flag, before it opens anything."""
    port = str(needs.free_port())
    flags = ("--run", "any", "--broker", f"mqtt://127.0.0.1:{port}", "--pace", 1, "--spool", tmp_path)
    done = needs.streamsvc(
        "feed", source.replace("{port}", port), *flags, env=with_drivers, cwd=tmp_path, code=1, timeout=120
    )
    assert re.findall("--pace|--spool", done.stderr)[0] == refused
