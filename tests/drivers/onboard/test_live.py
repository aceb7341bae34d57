"""Live drivers against their peers. Unplugging and garbage are tested end to end, in test_devices.py."""

import termios
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.onboard import device
from streamsvc_drivers.onboard.device import WEEK_ROLLOVER_S
from streamsvc_drivers.onboard.merge import Merged
from streamsvc_drivers.registry import open_driver
from tests import needs
from tests.drivers.contract import Case, DriverContract, column, read
from tests.drivers.onboard import peers

pytestmark = pytest.mark.timeout(120)


def complaint(driver):
    """The first health that is neither on its way nor good. No sample may come before it."""
    with closing(driver.frames()) as frames:
        for frame in frames:
            assert not len(frame)
            if (state := driver.health[driver.address.label]) != "connecting":
                return state


def last_sample(source, enough=3):
    return [frame for frame in read(open_driver(source), enough) if len(frame)][-1].to_pylist()[-1]


class TestDevices(DriverContract):
    @pytest.fixture(params=["obd", "obd-can", "j1939", "can", "nmea", "gpsd"])
    def case(self, request, tmp_path):
        with ExitStack() as stack:
            cable = stack.enter_context(peers.Tcp(peers.device(request.param, stack, tmp_path)))
            yield Case(f"{request.param}://{cable.place}", request.param, samples=2)


@pytest.mark.parametrize("scenario", ["chunked_stream", "headers_off_echo_on"])
def test_elmulators_own_cars(scenario):
    with peers.elmulator(scenario) as port:
        sample = last_sample(f"obd://127.0.0.1:{port}", 2)
    assert sample.pop("time_s") == pytest.approx(time.time(), abs=30)
    assert sample == {"speed_m_s": 0, "engine_rpm": 1726, "coolant_c": 83}  # the others get NO DATA


def test_elmulators_broken_adapters_give_no_samples():
    with peers.elmulator("malformed") as port:
        assert "does not answer" in complaint(open_driver(f"obd://127.0.0.1:{port}"))


def test_a_diesel_with_two_ecus_and_long_answers(tmp_path):
    replies = {
        "0100": ["SEARCHING...\r7E9 06 41 00 00 08 00 00\r7E8 06 41 00 00 19 00 01"],
        **{f"01{pid}": [f"7E8 06 41 {pid} 00 00 00 01"] for pid in ("20", "40")},
        "0160": ["7E8 06 41 60 60 00 00 01"],
        "0180": ["7E8 06 41 80 20 04 00 0C"],
        "010D": ["7E9 03 41 0D 01\r7E8 03 41 0D 48"],
        "010C": ["7E8 03 41 0D 00"],  # an answer to an earlier question
        "0110": ["7E8 04 41 10 04 D2"],
        "0162": ["7E8 03 41 62 AF"],
        "0163": ["7E8 04 41 63 01 90"],
        "0183": ["7E8 10 0B 41 83 03 01 F4 00\r7E8 21 19 FF FF FF FF 00 00"],
        "018E": ["7E8 03 41 8E 87"],
        "019D": ["7E8 06 41 9D 00 64 00 64"],
        "019E": ["7E8 04 41 9E 07 08"],
    }
    with (
        peers.elmulator(peers.scenario(tmp_path, replies), "--split", "3,11") as port,
        peers.Serial(peers.bridge(port), tmp_path) as cable,
    ):
        sample = last_sample(f"obd://{cable.place}")
    del sample["time_s"]
    expected = {"speed_m_s": 20, "air_g_s": 12.34, "torque_nm": 160, "fuel_g_s": 2, "exhaust_g_s": 100}
    assert sample == pytest.approx({**expected, "nox_ppm": 25, "nox_g_s": 0.001586 * 2.5}, rel=0.003)
    assert b"015E" not in cable.heard


def test_a_question_that_the_adapter_ignores_is_asked_again():
    with peers.elmulator("adapter_disconnect") as port, peers.Tcp(peers.bridge(port)) as cable:
        assert "ignition" in complaint(open_driver(f"obd://{cable.place}"))  # this car has no values
    assert b"010D" in cable.heard


def test_ignition_off_is_reported_in_the_adapters_words(tmp_path):
    with peers.elmulator(peers.scenario(tmp_path, {"0100": ["SEARCHING...\rUNABLE TO CONNECT"]})) as port:
        assert "UNABLE TO CONNECT" in complaint(open_driver(f"obd://127.0.0.1:{port}"))


def test_obd_on_a_29_bit_bus_asks_for_the_rest_of_a_long_answer(tmp_path):
    answers = {f"{pid:02X}": [f"0641{pid:02X}00000001"] for pid in range(0, 0x80, 0x20)}
    answers |= {"80": ["06418020000000"], "0D": ["03410D48"], "83": [("100B41830301F400", "2119FFFFFFFF")]}
    with peers.Serial(peers.ecu(answers, "18DB33F1", "18DAF110", "18DA10F1"), tmp_path) as cable:
        sample = last_sample(f"obd-can://{cable.place}")
    assert (sample["speed_m_s"], sample["nox_ppm"]) == (pytest.approx(20), 25)


@pytest.mark.parametrize(("settings", "mode"), [("", b"L"), ("?acknowledge=yes", b"O")])
def test_j1939_is_opened_listen_only_unless_told_and_nothing_is_sent(tmp_path, settings, mode):
    with peers.Serial(peers.replay(peers.recorded("j1939_idle.log")), tmp_path) as cable:
        sample = last_sample(f"j1939://{cable.place}{settings}")
    assert sample["engine_rpm"] == pytest.approx(650, abs=2)
    assert set(cable.heard.split()) == {b"C", b"S5", mode}  # close, 250 kbit/s, open


@pytest.mark.parametrize("name", ["nmea_fix_loss.nmea", "nmea_damaged.nmea"])
def test_a_recording_over_a_socket_gives_what_its_file_gives(name):
    path = needs.shared(f"data/devices/{name}")
    expected = read(open_driver(str(path)))
    with peers.Tcp(lambda cable: cable.write(path.read_bytes())) as cable:
        frames = read(open_driver(f"nmea://{cable.place}"), len(expected[0]))
    for name in ("time_s", "speed_m_s", "lat", "altitude_m"):
        np.testing.assert_array_equal(column(frames, name), column(expected, name))


def test_a_receiver_without_a_fix_says_so():
    def talk(cable):
        cable.write(b"$GPRMC,,V,,,,,,,,,,N*53\r\n")
        cable.wait(0.2)

    with peers.Tcp(lambda cable: [talk(cable) for _ in range(100)]) as cable:
        assert complaint(open_driver(f"nmea://{cable.place}")) == "no fix"


def test_a_date_that_is_1024_weeks_behind_is_put_right():
    with peers.Tcp(peers.receiver(-WEEK_ROLLOVER_S)) as cable:
        assert last_sample(f"nmea://{cable.place}", 1)["time_s"] == pytest.approx(time.time(), abs=60)


def test_the_baud_rate_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(device, "SILENCE_S", 1)
    receiver = peers.receiver()

    def talk(cable):
        if termios.tcgetattr(cable.master)[4] == termios.B4800:
            receiver(cable)
        cable.write(peers.GARBAGE[:50])
        cable.wait(0.05)

    with peers.Serial(talk, tmp_path) as cable:
        assert last_sample(f"nmea://{cable.place}", 1)["speed_m_s"] > 15


def test_merged_devices_share_this_computers_clock_and_the_first_counts(tmp_path):
    with (
        peers.elmulator("no_codes_basic") as port,
        peers.Serial(peers.receiver(ahead_s=1234), tmp_path) as cable,
    ):
        sources = [f"obd://127.0.0.1:{port}", f"nmea://{cable.place}", f"nmea://{tmp_path}/absent"]
        merged = Merged([open_driver(source) for source in sources])
        samples = [sample for frame in read(merged, 6) for sample in frame.to_pylist()]
    assert samples[-1]["time_s"] == pytest.approx(time.time(), abs=30)
    assert all(sample["time_s"] % 1 == 0 for sample in samples)
    assert (samples[-1]["speed_m_s"], samples[-1]["engine_rpm"]) == (0, 1726)
    assert samples[-1]["lat"] == pytest.approx(55.78, abs=0.001)
    assert [merged.health[source] == "ok" for source in sources] == [True, True, False]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("obd://", "not an address such as obd://HOST:PORT"),
        ("obd://127.0.0.1:99999", "not an address"),
        ("obd:///no/port?boud=9600", "no setting 'boud'; it has baud, protocol"),
        ("obd:///no/port?protocol=", "protocol must be one of"),
        ("nmea:///no/port?baud=fast", "baud must be a number"),
        ("gpsd:///no/port", "not an address"),
        ("j1939://", "names no channel"),
        ("j1939:///no/port?interface=wire", "interface must be one of"),
        ("can:///no/port?bitrate=500", "bitrate must be one of"),
    ],
)
def test_a_wrong_address_is_refused_at_once(source, cause):
    with pytest.raises(DriverError, match=cause):
        open_driver(source)
