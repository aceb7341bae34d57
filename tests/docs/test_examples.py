"""The examples in the docstrings of the public interface, as a user would paste them."""

import doctest
import inspect

import pytest

from docs import public
from streamsvc.transport.address import DEFAULT_URL
from tests.running import Served

EXAMPLES = {
    name: text for name, value in public.everything() if ">>>" in (text := inspect.getdoc(value) or "")
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Served(tmp_path_factory.mktemp("service")) as served:
        yield served


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    text = EXAMPLES[name]
    if DEFAULT_URL in text:
        text = text.replace(DEFAULT_URL, request.getfixturevalue("service").broker)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    outcome = runner.run(example, out=report.append)
    assert not outcome.failed, "".join(report)
    assert outcome.attempted, "every line of the example is skipped"
