import math
from contextlib import closing, contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc_drivers.instruments import ak
from streamsvc_drivers.instruments.ak import Analyser, Field
from streamsvc_drivers.instruments.instrument import serving
from tests import needs

FIELDS = {"co2": Field("AKON K0", 1), "nox": Field("AKON K0", 2)}
MEASURING = "ASTZ 0 SREM SMGA"
AK_LIKE = st.lists(
    st.sampled_from(
        [b"\x02", b"\x03", b" ", b"AKON", b"ASTZ", b"????", b"0", b"#", b"K0", b"1e999", b"OF", b"\xb2"]
    )
    | st.binary(max_size=4),
    max_size=30,
).map(b"".join)


@contextmanager
def scripted(script, settings=""):
    """A device that gives each code's replies in turn, then repeats the last. Bytes go out as they are."""
    analyser, asked = Analyser(f"ak://127.0.0.1:{needs.free_port()}?{settings}", FIELDS), []

    def respond(request):
        if not request:
            return b""
        asked.append(request)
        replies = script[request[2:6].decode()]
        reply = replies.pop(0) if len(replies) > 1 else replies[0]
        return reply if isinstance(reply, bytes) else b"\x02_" + reply.encode() + b"\x03\r"

    with serving(analyser.address, 0, lambda: respond), closing(analyser.readings()) as readings:
        yield readings, asked


@pytest.mark.parametrize(
    ("text", "code", "data", "rejection"),
    [
        ("ASTZ 0 SMAN STBY", "ASTZ", ("SMAN", "STBY"), ""),
        ("SREM 0", "SREM", (), ""),
        ("ASTZ 0 SREM STBY", "ASTZ", ("SREM", "STBY"), ""),
        ("ASTF 0 0", "ASTF", ("0",), ""),
        ("AKON 0" + " 0.0" * 16, "AKON", ("0.0",) * 16, ""),
        ("???? 0", "????", (), "not understood"),
        ("SLIN 0 K0 OF", "SLIN", ("K0", "OF"), "not in remote mode"),
        ("AKON 0 1.5\r\n2E1", "AKON", ("1.5", "2E1"), ""),
    ],
)
def test_replies_of_another_implementation_and_of_the_manuals(text, code, data, rejection):
    reply = ak.parse_reply(b"\r\x02 " + text.encode())
    assert (reply.code, reply.status, reply.data, reply.rejection) == (code, 0, data, rejection)


def test_the_zeros_of_an_analyser_on_standby_are_not_readings():
    with scripted({"ASTZ": ["ASTZ 0 SMAN STBY"], "AKON": ["AKON 0" + " 0.0" * 16]}) as (readings, asked):
        assert next(readings) == ({}, ("K0 is not measuring (SMAN STBY)",))
    assert set(asked) == {b"\x02 ASTZ K0\x03", b"\x02 AKON K0\x03"}


def test_a_value_counts_only_between_two_measuring_states():
    states = [MEASURING, MEASURING, "ASTZ 0 SREM SEGA", MEASURING]
    with scripted({"ASTZ": states, "AKON": [f"AKON 0 {poll} 0" for poll in range(4)]}) as (readings, _):
        assert [next(readings).values.get("co2") for _ in range(4)] == [0, None, None, 3]


def test_span_gas_is_given_time_to_leave():
    with scripted({"ASTZ": ["ASTZ 0 SEGA", MEASURING], "AKON": ["AKON 0 1 2"]}, "settle_s=3600") as (
        readings,
        _,
    ):
        assert [next(readings) for _ in range(3)] == [({}, ("K0 is settling",))] * 3


def test_every_analyser_of_a_rack_must_measure():
    assert ak.is_in_state(("K1", "SREM", "SMGA", "K2", "SREM", "SMGA"), "SMGA")
    assert not ak.is_in_state(("K1", "SREM", "SMGA", "K2", "SREM", "SNGA"), "SMGA")


@pytest.mark.parametrize(
    ("reply", "settings", "values", "fault"),
    [
        ("AKON 0 # 2.5E+1", "", {"nox": 25}, "co2: no value"),
        ("AKON 0 #21.3 -4", "", {"nox": -4}, "co2: marked #"),
        ("AKON 0 #21.3 -4", "restricted=keep", {"co2": 21.3, "nox": -4}, "co2: marked #"),
        ("AKON 0 K0 BS", "", {}, "busy"),
        ("???? 0", "", {}, "not understood"),
        ("AKON 0 1", "", {"co2": 1}, "no field 2"),
        (b"\x02 AKEN 0 late\x03noise\x02 AK\x02 AKON 0 7 nan\x03", "", {"co2": 7}, "nox: no value"),
    ],
)
def test_replies_without_a_good_value(reply, settings, values, fault):
    with scripted({"ASTZ": [MEASURING], "AKON": [reply]}, settings) as (readings, _):
        reading = next(readings)
    assert reading.values == values
    assert fault in reading.faults[0]


def test_faults_are_read_when_the_status_changes_and_do_not_reject_values():
    script = {
        "AKON": [f"AKON {status} 1 2" for status in (0, 1, 1, 2, 0)],
        "ASTF": ["ASTF 1 7", "ASTF 2 7 12"],
    }
    with scripted(script, "measuring=") as (readings, asked):
        polls = [next(readings) for _ in range(5)]
    assert [" ".join(poll.faults)[19:] for poll in polls] == ["", "7", "7", "7 12", ""]
    assert all(poll.values == {"co2": 1, "nox": 2} for poll in polls)
    assert asked.count(b"\x02 ASTF K0\x03") == 2


def test_on_a_bus_only_the_addressed_device_counts():
    with scripted({"AKON": [b"\x024AKON 0 9 9\x03\x023AKON 0 1 2\x03"]}, "measuring=&bus=3") as (
        readings,
        asked,
    ):
        assert next(readings).values == {"co2": 1, "nox": 2}
    assert asked == [b"\x023AKON K0\x03"]


def test_silence_is_a_timeout():
    with (
        scripted({"ASTZ": [b""]}, "timeout_s=0.05") as (readings, _),
        pytest.raises(TimeoutError, match="ASTZ K0"),
    ):
        next(readings)


def test_over_a_serial_line(tmp_path):
    analyser = Analyser(f"ak://{tmp_path}/port?timeout_s=20", FIELDS)
    with (
        serving(analyser.address, 0, lambda: analyser.responder(lambda: {"co2": 12.5, "nox": 1e-5})),
        closing(analyser.readings()) as readings,
    ):
        assert next(readings) == ({"co2": 12.5, "nox": 1e-5}, ())
    assert not list(tmp_path.iterdir())


@given(AK_LIKE)
def test_garbage_is_no_reply_or_a_whole_one(received):
    reply = ak.parse_reply(received)
    if reply:
        assert len(reply.code) == 4
        assert reply.rejection in {"", "not understood", *ak.REJECTIONS.values()}
        assert not any(math.isinf(ak.parse_value(word)[0]) for word in reply.data)


@given(st.text(max_size=8) | st.text("#+-.eE019 ", max_size=8))
def test_any_word_is_a_finite_number_or_missing(word):
    value, restricted = ak.parse_value(word)
    assert math.isnan(value) or (value == float(word.removeprefix("#")) and restricted == (word[0] == "#"))


@given(AK_LIKE)
def test_the_simulated_analyser_recovers_from_garbage(received):
    respond = Analyser("ak://127.0.0.1", FIELDS).responder(lambda: {"nox": 2})
    respond(received)
    assert respond(b"\x02 AKON K0\x03") == b"\x02 AKON 0 # 2\x03"
