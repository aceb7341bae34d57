"""`streamsvc drivers`."""

from streamsvc.cli.console import printable


def drivers() -> None:
    from streamsvc_drivers.registry import entries

    found = sorted(entries(), key=lambda entry: entry.name)
    width = max(len(entry.name) for entry in found)
    for entry in found:
        print(printable(f"{entry.name:{width}}  {entry.example}"))
