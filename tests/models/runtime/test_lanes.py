import math
import re

import numba
import numpy as np

from streamsvc_models.runtime.batches import among, entry, load, store, store_rows
from streamsvc_models.runtime.lanes import LANES, known, where, with_column

RECORD = np.dtype(
    [("x", "f8"), ("y", "f4"), ("z", "f4"), ("row", "f4", (4,)), ("flag", "i1"), ("past", "i2", (3,))],
    align=True,
)
TABLES = np.array([(np.arange(12).reshape(3, 4),)], [("cells", "f4", (3, 4))])
X = np.array([-2.5, -0.0, 0.5, 1.5, 2.0, 7.25, np.inf, np.nan])


@numba.njit(error_model="numpy")
def reckon(records, indices, tables, results):
    own = load(records, indices)
    x = own.x
    values = (
        (x + 1) * x / 3 - abs(x),
        max(x, 1.0),
        min(1.0, x),
        round(x) + math.floor(x),
        math.sqrt(x) + math.exp(-x),
        where((x > 0) & ~(x == 2) | math.isnan(x), 1, known(x, 9.0)),
        entry(tables[0].cells, math.floor(x), 1),
        own.past[math.floor(x)],
    )
    for index, value in enumerate(values):
        store_rows(results[index], indices, value)
    large = among(own, x > 1)
    large.flag, large.z = 1, own.y + own.row[2]
    large.row = with_column(entry(tables[0].cells, 1) * x, 0, -1.0)
    large.past[1] = 50
    store(own)
    return bool(large), bool(among(large, x < 0))


def reckoned():
    records, results = np.zeros(2 * len(X), RECORD), np.zeros((8, 2 * len(X)))
    records["y"], records["row"], records["past"] = 0.25, [1, 2, 3, 4], [10, 20, 30]
    indices = np.arange(len(records), dtype=np.int32)[::-2].copy()
    records["x"][indices] = X
    others = records.view(np.uint8).reshape(len(records), -1)[::2]
    before = others.tolist()
    for batch in indices.reshape(-1, LANES):
        assert reckon(records, batch, TABLES, results) == (True, False)
    assert others.tolist() == before
    return records[indices], results[:, indices]


def test_each_lane_gets_what_python_gives_a_float():
    with np.errstate(invalid="ignore"):
        expected = [
            (X + 1) * X / 3 - abs(X),
            [max(x, 1.0) for x in X],
            [min(1.0, x) for x in X],
            np.rint(X) + np.floor(X),
            np.sqrt(X) + np.exp(-X),
            [-2.5, 0, 1, 1, 2, 1, 1, 1],
        ]
    np.testing.assert_allclose(reckoned()[1][:6], expected, rtol=1e-15)


def test_an_index_beyond_an_array_reads_its_end():
    assert reckoned()[1][6].tolist() == [1, 1, 1, 5, 9, 9, 9, 1]
    assert reckoned()[1][7].tolist() == [10, 10, 10, 20, 30, 30, 30, 10]


def test_only_the_chosen_records_change():
    records, large = reckoned()[0], X > 1
    assert records["flag"].tolist() == large.tolist()
    assert records["z"].tolist() == (3.25 * large).tolist()
    assert records["row"].tolist() == [[-1, 5 * x, 6 * x, 7 * x] if x > 1 else [1, 2, 3, 4] for x in X]
    assert records["past"].tolist() == [[10, 50 if is_large else 20, 30] for is_large in large]


def test_lanes_become_vector_instructions():
    reckoned()
    assembly = reckon.inspect_asm(reckon.signatures[0])
    assert re.search(r"divpd|fdiv.*2d", assembly)  # on x86 or ARM
    assert not re.search(r"divsd|fdiv\s+d\d", assembly)
