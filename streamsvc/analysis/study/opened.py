"""A finished study's output folder, for reading."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamsvc.analysis.compare.archive import ARCHIVE, DAMAGE, Archive
from streamsvc.analysis.study.folder import is_of_a_study
from streamsvc.errors import StreamsvcError

_AGAIN = "run `streamsvc study` again with this folder, which resumes it"


@contextmanager
def opened_study(folder: Path) -> Iterator[Archive]:
    """Its errors name no path, since a browser may see them."""
    try:
        if not (folder / ARCHIVE).is_file():
            raise StreamsvcError(_why_not(folder))
        with zipfile.ZipFile(folder / ARCHIVE) as archive:
            yield Archive(archive)
    except StreamsvcError:
        raise
    except PermissionError as error:
        raise StreamsvcError("the service is not permitted to read the study's folder") from error
    except DAMAGE as error:
        raise StreamsvcError(f"the study's {ARCHIVE} is damaged, or of another release; {_AGAIN}") from error


def _why_not(folder: Path) -> str:
    if is_of_a_study(folder):
        return f"the study is unfinished; if it is no longer running, {_AGAIN}"
    if folder.is_dir():
        return "the folder holds no study; give --study the folder that `streamsvc study -o` wrote"
    return "the study's folder does not exist; it opens here once `streamsvc study -o` has written it"
