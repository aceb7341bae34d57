"""Tables and tracks."""

from pathlib import Path

from streamsvc_drivers.entry import Entry, content


def is_pipe(source: str) -> bool:
    return source == "-" or Path(source).is_fifo() or source == "/dev/stdin"


ENTRIES = (
    Entry("gpx", ".files.gpx:Gpx", "track.gpx", content(r"<(\w+:)?gpx\b")),
    Entry("pipe", ".piped:Piped", "-", lambda source, head: "://" not in source and is_pipe(source)),
    Entry("table", ".files.table:Table", "drive.csv", lambda source, head: "://" not in source),
)
