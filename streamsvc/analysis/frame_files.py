"""Frames in a file, as their driver gave them, to be gone through again."""

from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamsvc_drivers.frame import Frame, without_codes

_COMPRESSED = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)


def written(frames: Iterable[Frame], file: Any) -> Iterator[Frame]:
    """Each is a stream of its own, since columns and promises change from one to the next."""
    for frame in map(without_codes, frames):
        with pa.ipc.new_stream(file, frame.schema, options=_COMPRESSED) as stream:
            stream.write_batch(frame)
        yield frame


def frames_in(path: Path) -> Generator[Frame, None, None]:
    with pa.OSFile(str(path)) as file:
        while file.tell() < file.size():
            yield from pa.ipc.open_stream(file)
