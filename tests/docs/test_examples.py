"""The examples in the docstrings of the public interface, as a user would paste them."""

import doctest
import inspect

import pytest

from docs import public

EXAMPLES = {
    name: text for name, value in public.everything() if ">>>" in (text := inspect.getdoc(value) or "")
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    outcome = runner.run(example, out=report.append)
    assert not outcome.failed, "".join(report)
    assert outcome.attempted, "every line of the example is skipped"
