"""Commands in the test's own process, which spares them the import of the kernels."""

from unittest import mock

from typer.testing import CliRunner

from streamsvc.cli import app, startup


def command(*words, code=0):
    """What it printed."""
    with mock.patch.object(startup, "prepare_kernels"):  # which would change this process
        done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == code, done.output
    return done.stdout
