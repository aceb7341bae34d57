"""The parsers, without any I/O."""

import math
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc_drivers.onboard import elm327, gnss, j1939, obd
from streamsvc_drivers.onboard.gnss import Fixes
from tests.drivers.onboard.peers import sentence


def values(readings):
    return {each.name: each.value for each in readings if not math.isnan(each.value)}


def from_adapter(reply):
    return [reading for answer in elm327.answers(reply) for reading in obd.readings(answer)]


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ("41057B", {"coolant_c": 83}),
        ("410B63", {"manifold_kpa": 99}),
        ("410C1AF8", {"engine_rpm": 1726}),
        ("410D48", {"speed_m_s": 20}),
        ("410DFF", {}),
        ("411004D2", {"air_g_s": 12.34}),
        ("41463C", {"ambient_c": 20}),
        ("415E00C8", {"fuel_l_h": 10}),
        ("4162AF", {"torque_pct": 50}),
        ("41630190", {"reference_nm": 400}),
        ("41660301400280", {"air_g_s": 30}),
        ("41660101400280", {"air_g_s": 10}),
        ("41830301F40019FFFFFFFF", {"nox_ppm": 25}),
        ("41830301F4FFFF", {}),  # the sensor before the catalyst must not stand in
        ("41830100190000", {"nox_ppm": 25}),
        ("418E87", {"friction_pct": 10}),
        ("419D00640096", {"fuel_g_s": 2}),
        ("419E0708", {"exhaust_g_s": 100}),
        ("410C1A", {}),
        ("7F0112", {}),
    ],
)
def test_pids(payload, expected):
    assert values(obd.readings(obd.Answer(0, bytes.fromhex(payload)))) == pytest.approx(expected)


def test_support_bits():
    answer = obd.Answer(0, bytes.fromhex("412080000005"))
    assert obd.supported(answer) == {0x21, 0x3E, 0x40}


def test_on_a_slow_link_speed_keeps_its_rate_and_nothing_starves():
    schedule = obd.Schedule(obd.PIDS)
    asked = Counter(schedule.next(turn * 0.25) for turn in range(240))
    assert asked[obd.SPEED] == 120
    assert asked.keys() == obd.PIDS.keys() - {0x66}
    assert min(asked.values()) >= 6


@pytest.mark.parametrize(
    "reply",
    [
        b"7E8 04 41 0C 1A F8 \r\r",
        b"010C\r\n7E804410C1AF8AAAAAA\r\n",
        b"SEARCHING...\r7e8 04 41 0c\0 1a f8\r",
        b"18 DA F1 10 04 41 0C 1A F8\r",
        b"BUS INIT: ...OK\r48 6B 10 41 0C 1A F8 22\r",
        b"41 6B 10 41 0C 1A F8 3D\r",
        b"84 F1 11 41 0C 1A F8 E5\r",
        b"010C\r41 0C 1A F8\r",
    ],
)
def test_every_bus_and_setting_gives_the_same(reply):
    assert values(from_adapter(reply)) == {"engine_rpm": 1726}


def test_long_answers_of_two_ecus_may_interleave():
    reply = b"7EA 10 0B 41 83 03 00 01 00\r7E8 10 0B 41 83 03 01 F4 00\r"
    reply += b"7E8 21 19 FF FF FF FF\r7EA 21 07 0000 0000\r"
    assert sorted((each.sender, each.value) for each in from_adapter(reply)) == [(0x7E8, 25), (0x7EA, 7)]
    assert values(from_adapter(b"00B\r0: 41 83 03 01 F4 00\r1: 19 FF FF FF FF 00 00\r")) == {"nox_ppm": 25}


@pytest.mark.parametrize(
    "reply",
    [
        b"NO DATA\r",
        b"?\r",
        b"7E8 03 41 0D 32\rSTOPPED\r",
        b"7E8 03 41 0D 32 <DATA ERROR\r",
        b"7E8 04 41 0C 1A\r",
        b"7E8 10 0B 41 83 03 01 F4 00\r7E8 22 19 FF FF FF FF\r",
        b"00B\r0: 41 83 03 01 F4 00\r2: 19 FF FF FF FF 00 00\r",
        b"00B\r0: 41 83 01 01 F4 00\r",
    ],
)
def test_a_broken_reply_is_missing_and_not_zero(reply):
    assert from_adapter(reply) == []
    assert not elm327.trouble(reply)


@pytest.mark.parametrize(
    "words", ["UNABLE TO CONNECT", "BUS INIT: ...ERROR", "CAN ERROR", "LV RESET", "ERR94"]
)
def test_trouble_is_named(words):
    assert elm327.trouble(f"SEARCHING...\r{words}\r".encode()) == words


def from_bus(*frames):
    decoder = j1939.Decoder()
    split = [frame.split("#") for frame in frames]
    return values(
        each
        for identifier, data in split
        for each in decoder.readings(0, int(identifier, 16), bytes.fromhex(data))
    )


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        ("0CF00400#607D84481400F084", {"torque_pct": 7, "engine_rpm": 649}),
        ("0CF00400#607DFE00FF00F084", {}),
        ("18FEF147#FF0048FFFFFFFFFF", {"speed_m_s": 20}),
        ("0CFE6CEE#FFFFFFFFFFFF0024", {"speed_m_s": 10}),
        ("18FE700B#FFFFA00FFFFFFFFF", {"mass_kg": 40_000}),
        ("18F00F52#A411FFFFFFFFFFFF", {"nox_ppm": 25.8}),
        ("18F00F52#FFFAFFFFFFFFFFFF", {}),
        ("18F00F52#0000FFFFFFFFFFFF", {}),
        ("18F00E51#821639C4FFFFFFFF", {}),  # before the catalyst
        ("19FEF100#FF0048FFFFFFFFFF", {}),  # on the other data page
        ("18FEF100#FF00", {}),
    ],
)
def test_j1939_parameters(frame, expected):
    assert from_bus(frame) == pytest.approx(expected)


def test_a_long_message_needs_all_its_packets():
    packets = [f"1CEBFF00#{number:02}00000000005209" for number in (1, 2, 3, 4)]
    assert from_bus("1CECFF00#201C0004FFE3FE00", *packets) == {"reference_nm": 2386}
    assert from_bus("1CECFF00#201C0004FFE3FE00", *packets[1:], packets[3]) == {}


def test_a_nox_sensor_that_repeats_itself_is_stuck_until_it_moves():
    decoder = j1939.Decoder()
    raws = [4500] * 40 + [4501]
    read = [
        values(decoder.readings(time_s, 0x18F00F00, raw.to_bytes(8, "little")))
        for time_s, raw in enumerate(raws)
    ]
    assert [time_s for time_s, each in enumerate(read) if not each] == list(range(31, 40))


def fixes_of(text, parse=gnss.nmea_reports):
    fixes = Fixes(0, skipped := Counter())
    reports = [report for line in text.splitlines() for report in parse(line, skipped)]
    return [row for report in reports for row in fixes.add(report)] + fixes.rest()


def test_the_sentences_of_one_time_make_one_fix():
    text = (
        b"$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47\r\n"
        b"$GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W*6A\r\n"
    )
    expected = {
        "lat": 48.1173,
        "lon": 11.516667,
        "altitude_m": 545.4,
        "speed_m_s": 11.523556,
        "heading_deg": 84.4,
    }
    (row,) = fixes_of(text)
    assert row.pop("time_s") == 764_426_119
    assert row == pytest.approx(expected)


def test_without_rmc_speed_comes_from_vtg_or_positions_and_midnight_is_crossed():
    gga = "GNGGA,{},0000.{:03},S,00000.000,W,1,08,0.9,5,M,,M,,"
    text = b"".join(
        sentence(gga.format(time, 10 * n)) for n, time in enumerate(("235958", "235959", "000000"))
    )
    first, second = fixes_of(text + sentence("GNVTG,180,T,,M,10.0,N,18.5,K,A"))
    assert second["time_s"] - first["time_s"] == 1
    assert first["speed_m_s"] == pytest.approx(18.429, rel=1e-3)  # a minute of latitude is 1842.9 m here
    assert second["speed_m_s"] == pytest.approx(5.14444)
    assert second["lat"] < 0


@pytest.mark.parametrize(
    "text",
    [
        sentence("GPRMC,123519,V,4807.038,N,01131.000,E,022.4,084.4,230394,,"),
        sentence("GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,,,N"),
        sentence("GPRMC,123519,A,9807.038,N,01131.000,E,022.4,084.4,230394,,"),
        sentence("GPRMC,123519,A,4807.038,N,01131.000,E,inf,084.4,230394,,"),
        sentence("GPRMC,123519,A,4807.038,N,01131.000,E,.,084.4,230394,,"),
        sentence("PGRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,,"),
        b"$GPRMC,123519,A,4807.038,N,01131.000,E,922.4,084.4,230394,003.1,W*6A",
        b"$GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,003.1,W",
    ],
)
def test_a_void_or_damaged_sentence_is_no_fix(text):
    assert fixes_of(text) == []


def test_a_receiver_that_hangs_on_one_fix_gives_it_once():
    fixes = Fixes(0, Counter())
    (report,) = gnss.nmea_reports(
        sentence("GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,,"), Counter()
    )
    assert [len(fixes.add(report) + fixes.rest()) for _ in range(3)] == [1, 0, 0]


def test_gpsd_reports_of_one_time_are_merged():
    start = b'{"class":"TPV","time":"1970-01-02T00:00:01.500Z","lat":1,"lon":2,'
    text = start + b'"mode":2,"speed":3,"altMSL":99}\n{"class":"SKY"}\n' + start + b'"mode":3,"alt":7}\n'
    assert fixes_of(text, gnss.gpsd_reports) == [
        {"time_s": 86401.5, "lat": 1, "lon": 2, "speed_m_s": 3, "altitude_m": 7}
    ]


def scrambled(*pieces):
    return st.lists(st.sampled_from(pieces) | st.binary(max_size=4), max_size=40).map(b"".join)


@given(
    scrambled(*b"7E8 18DAF110 486B10 41 0D 83 66 03 10 21 00B 0: 1: F 0".split(), b"\r", b" ", b"\r00B\r0:")
)
def test_garbage_from_an_adapter(reply):
    elm327.trouble(reply)
    assert all(-125 <= value < 1e5 for value in values(from_adapter(reply)).values())


@given(st.lists(scrambled(b"\x03\x41", b"\x10\x0b\x41", b"\x21", b"\x1f", b"\x83", b"\x66", b"\x0d", b"\0")))
def test_garbage_from_an_ecu(frames):
    reassembly = obd.Reassembly()
    for answer in (answer for data in frames for answer in reassembly.add(0x7E8, data[:8])):
        assert all(0 < pid < 0x120 for pid in obd.supported(answer))
        assert all(-125 <= value < 1e5 for value in values(obd.readings(answer)).values())


@given(
    st.lists(
        st.tuples(
            st.sampled_from([*j1939.PARAMETERS, 0xECFF, 0xEBFF]) | st.integers(0, 1 << 21),
            scrambled(b"\x20\x0e\0\x02\xff\xf1\xfe\0", b"\x01", b"\x02", b"\xff" * 7),
        )
    )
)
def test_garbage_on_a_j1939_bus(frames):
    decoder = j1939.Decoder()
    for group, data in frames:
        assert values(decoder.readings(0, group << 8, data[:8])).get("speed_m_s", 0) < 251 / 3.6


FIELDS = st.sampled_from(["", "A", "N", "E", "1", "123519", "4807.038", "230394", "9" * 90, "nan", "-1", "²"])


SENTENCES = [
    "GPRMC,123519,A,4807.038,N,01131.000,E,022.4,084.4,230394,,",
    "GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,",
    "GPVTG,1,T,,M,10.0,N,18.5,K",
]


@given(
    st.sampled_from(SENTENCES),
    st.dictionaries(st.integers(1, 12), FIELDS | st.text("019.-+eE, ", max_size=5), max_size=3),
    st.integers(2, 20),
    st.binary(max_size=30),
)
def test_garbage_with_a_good_checksum(body, changes, length, noise):
    fields = [changes.get(place, field) for place, field in enumerate(body.split(","))][:length]
    for row in fixes_of(noise + sentence(",".join(fields)) + noise):
        assert abs(row["lat"]) <= 90
        assert row["speed_m_s"] >= 0
        assert all(map(math.isfinite, row.values()))


@given(
    scrambled(
        b'{"class":"TPV"', b',"mode":3', b',"time":"0001-01-01T00:00:00Z"', b',"lat":', b"1e999", b"[", b"}"
    )
)
def test_garbage_from_gpsd(text):
    assert fixes_of(text, gnss.gpsd_reports) == []
