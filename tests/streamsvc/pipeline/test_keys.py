"""Keys are stored and draw the classes, so every way to them must give those of the plain reference."""

import pyarrow as pa
from hypothesis import example, given
from hypothesis import strategies as st

from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.keys import keys_of


def scrambled(key):
    key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    key = (key ^ key >> 27) * 0x94D049BB133111EB % 2**64
    return key ^ key >> 31


def plain_key(name):
    letters = name.encode()
    key = scrambled(len(letters))
    while len(letters) >= 8:
        key, letters = scrambled(key ^ int.from_bytes(letters[:8], "little")), letters[8:]
    return scrambled(key ^ int.from_bytes(letters, "big")) if name else 0


@given(st.lists(st.text("ab\0é", max_size=18) | st.text("abé", max_size=18), max_size=5))
@example(["abcdefghijklmnopqr"[:size] for size in range(19)])
@example(["a\0"])
def test_lists_and_frames_give_the_plain_keys(names):
    expected = list(map(plain_key, names))
    assert keys_of(names).tolist() == expected
    frame = pa.record_batch({"vehicle": pa.array(names, pa.string())})
    assert FrameSamples(frame).keys("vehicle").tolist() == expected
