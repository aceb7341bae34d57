"""Reading on in a thread of its own, while the caller works on what has come."""

from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from threading import Condition, Thread

from streamsvc_drivers.frame import Frame

# At 8 bytes each. It is enough to keep a core busy while a run loads its network, classes and kernels.
MOST_CELLS = 8_000_000


def _cells(frame: Frame) -> int:
    return max(len(frame), 1000) * frame.num_columns  # even an empty frame takes room


@contextmanager
def read_ahead(frames: Iterator[Frame]) -> Iterator[Iterator[Frame]]:
    """The same frames, and then the reader's error, if it has one. Reading starts at once."""
    ready: SimpleQueue[Frame | BaseException | None] = SimpleQueue()
    room, held_cells, is_wanted = Condition(), 0, True

    def read() -> None:
        nonlocal held_cells
        try:
            for frame in frames:
                with room:
                    held_cells += _cells(frame)
                    ready.put(frame)
                    while held_cells >= MOST_CELLS and is_wanted:
                        room.wait()
                if not is_wanted:
                    break
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    def given() -> Iterator[Frame]:
        nonlocal held_cells
        while (frame := ready.get()) is not None:
            if isinstance(frame, BaseException):
                raise frame
            with room:
                held_cells -= _cells(frame)
                room.notify()
            yield frame

    reader = Thread(target=read, name="reader", daemon=True)
    reader.start()
    try:
        yield given()
    finally:
        with room:
            is_wanted = False
            room.notify()
        reader.join()
