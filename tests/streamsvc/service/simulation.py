"""Many devices, a fake clock and a disk that fails, around the real service. A seed decides everything."""

import asyncio
import json
import sqlite3
from collections import deque
from contextlib import contextmanager, suppress
from functools import partial
from random import Random
from types import SimpleNamespace

import pyarrow as pa
import pytest

from streamsvc.service import journal, live, outbox, service
from streamsvc.service.config import Config
from streamsvc.service.processor import Processor
from streamsvc.store import snapshots, summing, writer
from streamsvc.store.reader import reading
from streamsvc.transport.messages import Incoming
from tests.streamsvc.service.harness import arrow_message
from tests.vehicles import plain_car

START_S = 1_800_000_000
DAY_S = 86_400
FLEET = 'default = { "car.json" = 2, car-diesel-euro5 = 1 }'


@contextmanager
def fake_clock(now_s=START_S):
    clock = SimpleNamespace(now_s=now_s)
    fake = SimpleNamespace(time=lambda: clock.now_s, monotonic=lambda: clock.now_s)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(live, "_STARTED_AT", 0)
        for module in (live, outbox, summing):
            patch.setattr(module, "time", fake)
        yield clock


class Disk:
    """While it is `failing`, each attempt at a step gets one write further than the one before."""

    def __init__(self, random):
        self.failing, self.failures = False, 0
        self._random, self._allowed, self._written = random, 0, 0

    def begin_step(self, failing):
        self.failing, self._allowed, self._written = failing, 0, 0

    def write(self, connection):
        self._written += 1
        if self.failing and self._written > self._allowed:
            self._allowed, self._written, self.failures = self._allowed + 1, 0, self.failures + 1
            if self._random.random() < 0.5:
                raise sqlite3.OperationalError("disk I/O error")
            connection.rollback()  # as SQLite does
            raise sqlite3.OperationalError("database or disk is full")

    def connect(self, *arguments, **options):
        disk = self

        class Connection(sqlite3.Connection):
            def execute(self, statement, *values):
                if statement.lstrip().startswith(("INSERT", "UPDATE", "DELETE")):
                    disk.write(self)
                return super().execute(statement, *values)

            def executemany(self, statement, rows):
                disk.write(self)
                return super().executemany(statement, rows)

            def commit(self):
                disk.write(self)
                super().commit()

        return sqlite3.connect(*arguments, factory=Connection, **options)


class Device:
    """It drives on a segment of its own, and sends again whatever is not acknowledged."""

    def __init__(self, name, random, duration_s, run="fleet", offset_s=0):
        self.name, self.run, self.offset_s = name, run, offset_s
        self.topic = f"streamsvc/{run}/samples/{name}"
        self.samples, self.unsent, self.acknowledged = [], deque(), 0
        self._random, self._phase = random, random.randrange(50)
        begin_s = random.randrange(10, duration_s // 2)
        self._outage = range(begin_s, begin_s + random.choice([0, 20, duration_s // 3]))

    def sample(self, second):
        speed_m_s = abs((second + self._phase) % 40 - 20) * 0.6
        return {
            "time_s": START_S + self.offset_s + second,
            "vehicle": self.name,
            "speed_m_s": speed_m_s,
            "segment": self.name,
        }

    def measure(self, second):
        self.samples.append(sample := self.sample(second))
        self.unsent.append((json.dumps(sample).encode(), 1))

    def is_away(self, second):
        return second in self._outage

    def messages(self, second):
        if self.is_away(second):
            return []
        repeated = [self.unsent[0]] if self.unsent and self._random.random() < 0.05 else []
        new = [
            Incoming(self.topic, payload, partial(self._acknowledge, count)) for payload, count in self.unsent
        ]
        return new + [Incoming(self.topic, payload) for payload, _ in repeated]

    def _acknowledge(self, count):
        self.unsent.popleft()
        self.acknowledged += count


class Feed(Device):
    """A stream of Arrow frames."""

    def measure(self, second):
        self.samples.append(sample := self.sample(second))
        self.unsent.append((arrow_message(pa.Table.from_pylist([sample]), second), 1))


class BackFiller(Device):
    """After its outage it sends three live samples, and only then its buffer."""

    def __init__(self, name, random, duration_s):
        super().__init__(name, random, duration_s)
        self._buffered = range(20, 20 + duration_s * 2 // 3)
        self._outage, self._buffer = (), []

    def measure(self, second):
        super().measure(second)
        if second in self._buffered:
            self._buffer.append(self.unsent.pop())
        if second == self._buffered.stop + 2:
            self.unsent += self._buffer


class Leaper(Device):
    def measure(self, second):
        super().measure(second)
        if second == 30:
            self.unsent += [(json.dumps(self.sample(7 * DAY_S + each)).encode(), 1) for each in range(2)]


class Promiser(Device):
    """After a few samples it has only invalid speeds, but promises to have got ever further."""

    def measure(self, second):
        sample = self.sample(second) | ({"speed_m_s": -9.0} if second > 3 else {})
        self.unsent.append(
            (arrow_message(pa.Table.from_pylist([sample]), second, until_s=sample["time_s"] + 1), 1)
        )


class Babbler(Device):
    def measure(self, second):
        self.unsent.append((self._random.choice([b"", b"{", b"\xff\xff\xff\xffcut", b"[1, 2]"]), 0))


class World:
    def __init__(self, folder, seed, devices, duration_s):
        self.random, self.folder, self.duration_s = Random(seed), folder, duration_s
        self.disk, self.windows, self.kills = Disk(self.random), {}, 0
        made = partial(Device, random=self.random, duration_s=duration_s)
        self.healthy = [made(f"good{number}") for number in range(devices)]
        self.healthy += [Feed("feed", self.random, duration_s), made("elsewhere", run="second")]
        offsets_s = {"ahead": 400 * DAY_S, "from zero": -START_S, "behind": -3600, "skewed": -40}
        self.shifted = [made(name, offset_s=offset_s) for name, offset_s in offsets_s.items()]
        self.late = [kind(kind.__name__, self.random, duration_s) for kind in (BackFiller, Leaper)]
        others = [kind(kind.__name__, self.random, duration_s) for kind in (Promiser, Babbler)]
        self.devices = [*self.healthy, *self.shifted, *self.late, *others]
        self.random.shuffle(self.devices)
        self.write_files(plain_car())

    def write_files(self, car):
        (self.folder / "fleet.toml").write_text(FLEET)
        (self.folder / "car.json").write_text(car.text())

    def start(self, **settings):
        self.disk.begin_step(failing=False)
        given = {"data": self.folder / "data", "fleet": self.folder / "fleet.toml", "every_s": 20}
        self.service = service.Service(config := Config.of(given, settings))
        self.service.processor = Processor(config)

    def restart(self, **settings):
        self.service.processor.store.close()
        self.start(**settings)
        self.check_nothing_is_lost()

    def check_nothing_is_lost(self):
        store = self.service.processor.store
        counted = sum(sum(run.status.samples.values()) + run.status.held_samples for run in store.runs())
        assert counted + store.kept.count >= sum(device.acknowledged for device in self.devices)

    async def publish(self, messages):
        """As the service's link to the broker."""
        for message in messages:
            if message.topic.endswith("/windows"):
                rows = pa.ipc.open_stream(message.payload).read_all()
                for row in rows.to_pylist():
                    self.windows[row["segment"], row["begin_s"]] = row

    connected = True
    reconnections = 0

    async def step(self, batch, failing=False, killed=False):
        self.disk.begin_step(failing)
        if not killed:
            return await self.service._step(batch, self)
        # After the commit or the first failure, but before any acknowledgement or window.
        with suppress(sqlite3.Error):
            self.service.processor.step(batch)
        self.kills += 1
        self.restart(**self.settings)

    async def live(self, clock, faults):
        self.start(**(settings := {"max_runs": 1}))
        self.settings, random = settings, self.random
        failing, killed = (
            random.sample(range(4, self.duration_s, 5), count) for count in (faults, 3 * faults)
        )
        first = [device for device in self.devices if device.run == "fleet"]
        for second in range(self.duration_s):
            for device in self.devices:
                device.measure(second)
            clock.now_s += 1
            if second % 5 != 4:
                continue
            batch = [
                message
                for each in (first if second < 5 else self.devices)
                for message in each.messages(second)
            ]
            await self.step(batch, second in failing, second in killed)
            if random.random() < 0.5:  # a lull, for the upkeep
                await self.step([], second in failing, second + 5 in killed)
            if second == self.duration_s // 2 // 5 * 5 - 1:  # there is room for the second run from here on
                self.settings = {}
                self.restart()
                await self.drain(clock)
                self.write_files(plain_car().resized(9000, None))
        for _ in range(2):
            await self.step([message for each in self.devices for message in each.messages(self.duration_s)])

    async def drain(self, clock):
        for _ in range(3):
            await self.step([])
        while self.service._unfinished:
            await self.step([])

    def stored(self, run):
        with reading(self.folder / "data") as store:
            found = store.run(run)
            return [row for table in store.windows(found, found.grid) for row in table.to_pylist()]


@contextmanager
def simulated(folder, seed, devices=8, duration_s=420):
    """Gives the world as it is when the devices stop, and a function that lets them fall silent."""
    world = World(folder, seed, devices, duration_s)

    async def pause():
        clock.now_s += 3600
        await world.drain(clock)

    with fake_clock() as clock, pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "sqlite3", SimpleNamespace(**vars(sqlite3) | {"connect": world.disk.connect}))
        patch.setattr(service, "RETRY_S", 0)
        patch.setattr(journal, "SNAPSHOT_AFTER_ENTRIES", 40)
        patch.setattr(snapshots, "PART_BYTES", 1 << 19)
        try:
            asyncio.run(world.live(clock, faults=2 + 2 * (seed % 4)))
            yield world, lambda: asyncio.run(pause())
        finally:
            world.service.processor.store.close()
