import numpy as np
import pytest

from streamsvc_models.physics import packing
from streamsvc_models.physics.batching import batches_of
from streamsvc_models.runtime.lanes import LANES
from streamsvc_models.runtime.records import STEP

CLASSES = np.zeros(4, packing.CLASS)
CLASSES["used"][:3] = True


def steps_of(slots, class_indices):
    steps = np.zeros(len(slots), STEP)
    steps["slot"], steps["class_index"] = slots, class_indices
    return steps


@pytest.mark.parametrize("order", [np.tile, np.repeat], ids=["by time", "by vehicle"])
def test_all_lanes_are_filled(order):
    slots = order(np.arange(6 * LANES), 10)
    assert len(batches_of(CLASSES, steps_of(slots, slots % 3), 6 * LANES)) == 60


@pytest.mark.parametrize("vehicles", [1, 5, 40, 100_000])
def test_each_step_is_in_one_batch_of_its_class_after_its_vehicles_earlier_ones(vehicles):
    random = np.random.default_rng(vehicles)
    slots = np.repeat(random.integers(vehicles, size=2000), random.integers(1, 5, 2000))
    steps = steps_of(
        slots, np.where(random.random(len(slots)) < 0.9, slots % 3, random.integers(-1, 4, len(slots)))
    )
    seen, latest = [], {}
    for batch in batches_of(CLASSES, steps, vehicles):
        rows = list(set(batch["rows"].tolist()))
        assert batch["slots"].tolist() == slots[batch["rows"]].tolist()
        assert set(steps["class_index"][rows]) == {batch["class_index"]}
        assert len(set(slots[rows])) == len(rows)
        assert all(latest.get(slots[row], -1) < row for row in rows)
        seen, latest = seen + rows, latest | {slots[row]: row for row in rows}
    assert sorted(seen) == np.flatnonzero(np.isin(steps["class_index"], [0, 1, 2])).tolist()
