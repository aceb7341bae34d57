"""Fills numba's cache. A new kernel of the pipeline needs a call in `streamsvc/cli/rehearsals.py`."""

from pathlib import Path
from tempfile import TemporaryDirectory

from streamsvc.cli.rehearsals import rehearse

with TemporaryDirectory() as folder:
    rehearse(["everything", "pipeline"], {}, Path(folder))
