"""A file system that really fills up: a small tmpfs, which only the test's own processes see."""

import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from tests import needs


class SmallDisk(NamedTuple):
    folder: Path  # as a command sees it that begins with `prefix`
    prefix: list
    from_outside: Path  # the same folder for the test itself; SQLite cannot open this path

    def fill(self, leaving_kb=0):
        with (self.from_outside / "filler").open("wb", buffering=0) as filler:
            with suppress(OSError):
                while filler.write(bytes(1 << 16)):
                    pass
            filler.truncate(max(filler.tell() - (leaving_kb << 10), 0))

    def make_room(self):
        (self.from_outside / "filler").unlink()


@contextmanager
def small_disk(folder, size_mb):
    folder.mkdir(parents=True, exist_ok=True)
    script = f'mount -t tmpfs -o size={size_mb}m none "$0" && echo mounted && exec cat'
    command = [needs.program("unshare"), "--map-root-user", "--mount", "sh", "-c", script, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("needs the right to mount a tmpfs in a user namespace")
        enter = [
            needs.program("nsenter"),
            f"--target={holder.pid}",
            "--user",
            "--mount",
            f"--wd={Path.cwd()}",
        ]
        yield SmallDisk(folder, [*enter, "--preserve-credentials"], Path(f"/proc/{holder.pid}/root{folder}"))
