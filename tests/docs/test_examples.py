"""The examples in the docstrings of the public interface, as a user would paste them."""

import doctest
import inspect
import os
from contextlib import nullcontext

import pytest

from docs import public
from streamsvc.transport.address import DEFAULT_URL
from tests import needs, traci_network
from tests.running import Served
from tests.streamsvc import village

EXAMPLES = {
    name: text for name, value in public.everything() if ">>>" in (text := inspect.getdoc(value) or "")
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Served(tmp_path_factory.mktemp("service")) as served:
        yield served


def store_monday(folder):
    """What a service leaves of the run that the store's examples read."""
    lane = '<lane id="main_0" length="2000" shape="0,50 2000,50"/>'
    (network := folder / "road.net.xml").write_text(f'<net><edge id="main">{lane}</edge></net>')
    car = {"vehicle": "a", "speed_km_h": 36, "segment": "main", "class": "car-diesel-euro6d"}
    samples = [car | {"time_s": time_s} for time_s in range(120)]
    village.stored(folder, {"monday": samples}, network=network).rename(folder / "streamsvc-data")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    text = EXAMPLES[name]
    if DEFAULT_URL in text:
        text = text.replace(DEFAULT_URL, request.getfixturevalue("service").broker)
    if "open_store" in text:
        store_monday(tmp_path)
    if uses_sumo := "traci.start" in text:
        monkeypatch.setenv("PATH", str(needs.sumo_folder()), prepend=os.pathsep)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    with traci_network.confined() if uses_sumo else nullcontext():
        outcome = runner.run(example, out=report.append)
    assert not outcome.failed, "".join(report)
    assert outcome.attempted, "every line of the example is skipped"
