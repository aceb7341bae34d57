import msgspec
import pytest

from streamsvc.cluster.merger import Merger
from streamsvc.cluster.shard import Report, ShardProcessor, confirmation_of
from streamsvc.pipeline.partition import Partition
from streamsvc.service.config import Config
from streamsvc.store.writer import StoreInUse
from streamsvc.transport.messages import Incoming
from tests.streamsvc.service.harness import arrow_message, expected
from tests.traffic import traffic


def test_a_replaced_shard_cannot_commit_twice(tmp_path):
    def open_shard(number):
        return ShardProcessor(Config(data=tmp_path / str(number), every_s=60), Partition(number, 2))

    table, shards = traffic(vehicles=12, duration_s=400), [open_shard(0), open_shard(1)]
    merger, reports = Merger(Config(data=tmp_path / "main", shards=2), list), []
    with pytest.raises(StoreInUse):
        open_shard(0)
    for offset in range(0, len(table), 300):
        payload = arrow_message(table.slice(offset, 300), offset, end=offset + 300 >= len(table))
        for shard in shards:
            shard.step([Incoming("streamsvc/r/samples/s", payload)])
            reports.append(Incoming("", shard.report({}, "")))
        merger.step(reports[::-1])  # with every earlier report once more
        shards[1].report(confirmation_of(msgspec.msgpack.decode(reports[-1].payload, type=Report)), "")
        shards[0].store.close()  # before it hears that its subtotals are stored
        shards[0] = open_shard(0)

    run = merger.store.run("r")
    assert run.status.state == "ended"
    assert [row for rows in merger.store.windows(run, run.grid) for row in rows.to_pylist()] == expected(
        table
    )
    assert not shards[1].store.pane_range(1)
    for each in (*shards, merger):
        each.store.close()
