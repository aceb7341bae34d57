import itertools

import pytest

from streamsvc_drivers import link
from streamsvc_drivers.frame import to_frame
from streamsvc_drivers.link import Address
from tests.drivers.onboard.peers import Serial, Tcp


def echo(cable):
    while True:
        cable.write(cable.read(0.1))


@pytest.mark.parametrize("kind", [Serial, Tcp])
def test_messages_in_pieces_and_then_unplugging(kind, tmp_path):
    with kind(echo, tmp_path) as cable, link.connect(Address(f"x://{cable.place}", {}), None, 9600) as line:
        line.write(b"one>tw")
        assert line.read_until(b">", 30) == b"one"
        assert line.read_until(b">", 0.1) is None
        line.write(b"o>late")
        assert line.read_until(b">", 30) == b"two"
        line.discard()
        assert line.read_until(b">", 0.1) is None
        assert not line.is_amid_a_message
        cable.unplug()
        with pytest.raises(OSError, match=r"closed|Input/output|disconnected"):
            line.read_until(b">", 30)


def test_a_port_that_is_taken_or_absent_says_so(tmp_path):
    with Serial(echo, tmp_path) as cable, link.SerialLink(str(cable.place), 9600):
        with pytest.raises(OSError, match="another program has the port"):
            link.SerialLink(str(cable.place), 9600)
        with pytest.raises(OSError, match="is the device plugged in"):
            link.SerialLink(str(tmp_path / "absent"), 9600)


def test_pauses_grow_while_a_device_is_away_and_start_anew_after_samples(monkeypatch):
    clock_s, attempts_s, health, states = [0.0], [], {}, []
    fake = {"monotonic": lambda: clock_s[0], "sleep": lambda span_s: clock_s.insert(0, clock_s[0] + span_s)}
    monkeypatch.setattr(link, "time", type("Clock", (), fake))

    def session():
        attempts_s.append(clock_s[0])
        if len(attempts_s) == 8:
            yield to_frame({"time_s": 0, "speed_m_s": 0})
        raise ConnectionError("away")

    for _ in link.reconnecting(session, health, "device"):
        states.append((clock_s[0], health["device"]))
        if len(attempts_s) == 9:
            break
    assert [after - before for before, after in itertools.pairwise(attempts_s)] == [
        0.25,
        0.5,
        1,
        2,
        4,
        5,
        5,
        0.25,
    ]
    assert max(after[0] - before[0] for before, after in itertools.pairwise(states)) == 1
    assert [state for state, _ in itertools.groupby(state for _, state in states)] == ["away", "ok", "away"]


@pytest.mark.parametrize(
    ("place", "expected"),
    [("car.local", ("car.local", 7)), ("[::1]:80/", ("::1", 80)), ("10.0.0.1:9", ("10.0.0.1", 9))],
)
def test_hosts_and_ports(place, expected):
    assert Address(f"x://{place}", {}).host_and_port(7) == expected
