import math
import re
import subprocess
from contextlib import closing, contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.instruments.instrument import serving
from streamsvc_drivers.instruments.modbus import ModbusInstrument, Register
from tests import needs

# Each with its value, and the options with which mbpoll reads it.
CASES = {
    "float": (Register(0, "float32"), 123.5, "-t 4:float -B"),
    "swapped float": (Register(2, "float32", word_order="little"), -0.15625, "-t 4:float"),
    "word": (Register(4, "uint16"), 30_000, "-t 4"),
    "long": (Register(100, "int32"), -70_000, "-t 4:int -B"),
    "swapped input": (Register(0, "int32", "input", "little"), 1_000_001, "-t 3:int"),
    "other device": (Register(0, "uint16", device=7), 42, "-t 4 -a 7"),
}
REGISTERS = {name: case[0] for name, case in CASES.items()}
VALUES = {name: case[1] for name, case in CASES.items()}


@contextmanager
def simulated(address):
    device = ModbusInstrument(address, REGISTERS)
    with serving(device.address, 0, lambda: device.responder(lambda: VALUES)):
        yield


def read(address, registers):
    with closing(ModbusInstrument(address, registers).readings()) as readings:
        return next(readings)


@pytest.mark.parametrize("line", ["tcp", "rtu"])
def test_mbpoll_and_the_client_read_the_same(line, tmp_path):
    port = needs.free_port()
    place = f"127.0.0.1:{port}" if line == "tcp" else f"{tmp_path}/port"
    target = ["-p", str(port), "127.0.0.1"] if line == "tcp" else ["-P", "none", place]
    address = f"modbus://{place}?framing=8N1&timeout_s=10"
    with simulated(address):
        for register, value, options in CASES.values():
            command = [
                needs.program("mbpoll"),
                "-m",
                line,
                "-o",
                "10",
                "-1",
                "-0",
                "-r",
                str(register.address),
            ]
            shown = subprocess.run(
                [*command, *options.split(), *target], capture_output=True, text=True
            ).stdout
            assert float(re.search(r"^\[\d+\]:\s+(\S+)", shown, re.MULTILINE)[1]) == value
        assert read(address, REGISTERS) == (VALUES, ())


def test_faults_name_their_channel_and_spare_the_others():
    address = f"modbus://127.0.0.1:{needs.free_port()}?timeout_s=10"
    wrong = {
        "speed": Register(0, "float32", word_order="little"),
        "flow": Register(50, "int16"),
        "fuel": Register(4, "int16", missing=30_000),
        "torque": REGISTERS["long"],
    }
    with simulated(address):
        values, faults = read(address, wrong)
    assert values == {"torque": -70_000}
    assert faults == (
        "speed: a value next to zero; check word_order",
        "fuel: no value",
        "flow: illegal address at 50",
    )


def test_a_silent_device_is_away(tmp_path):
    address = f"modbus://{tmp_path}/port?framing=8N1&timeout_s=0.1"
    with simulated(address), pytest.raises(TimeoutError):
        read(address, {"speed": Register(0, "int16", device=9)})


def test_a_long_map_is_read_in_several_requests():
    registers = {f"r{at}": Register(at, "float64") for at in range(0, 400, 4)}
    values = {name: register.address / 3 for name, register in registers.items()}
    device = ModbusInstrument(f"modbus://127.0.0.1:{needs.free_port()}?timeout_s=10", registers)
    with (
        serving(device.address, 0, lambda: device.responder(lambda: values)),
        closing(device.readings()) as polls,
    ):
        assert next(polls).values == values


def test_signs_and_limits():
    assert Register(0, "int16").decode([0xFFFE]) == -2
    assert Register(0, "uint32").decode([0xFFFF, 0xFFFE]) == 2**32 - 2
    assert Register(0, "int16").encode(1e9) == [0x7FFF]
    assert math.isnan(Register(0, "float32").decode([0x7F80, 0]))


def test_a_simulated_instrument_does_not_replace_a_file(tmp_path):
    (tmp_path / "port").write_text("mine")
    with pytest.raises(DriverError, match="free name"), simulated(f"modbus://{tmp_path}/port"):
        pass
    assert (tmp_path / "port").read_text() == "mine"


@given(st.binary(max_size=60))
def test_the_simulated_device_finds_a_request_after_garbage(garbage):
    ModbusInstrument("modbus://127.0.0.1", REGISTERS).responder(lambda: VALUES)(garbage)
    respond = ModbusInstrument("modbus:///port", REGISTERS).responder(lambda: VALUES)
    assert respond(garbage + bytes.fromhex("01 03 0000 0001 840a"))[-7:-2] == bytes.fromhex("01 03 02 42f7")
