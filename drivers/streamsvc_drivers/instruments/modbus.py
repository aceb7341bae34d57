"""A device that speaks Modbus over TCP, or RTU over a serial line. It is only ever read."""

import logging
import math
import struct
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from streamsvc_drivers.driver import library
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.instruments.instrument import Instrument, Reading, Responder, Source
from streamsvc_drivers.link import Address

Table = Literal["holding", "input"]
NumberType = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
WordOrder = Literal["big", "little"]

_SETTINGS = {"baud": "19200", "framing": "8E1", "timeout_s": "1", "device": "1"}
_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f", "float64": ">d"}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "busy",
}
# No instrument means a value as small as this; swapped words often give one.
_SMALLEST = 1e-30
FUNCTIONS = {"holding": 3, "input": 4}
MOST_REGISTERS = 125
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_RTU_REQUEST_BYTES, _TCP_HEADER_BYTES = 8, 6


@dataclass(frozen=True)
class Register:
    address: int  # as on the wire, from 0
    type: NumberType
    table: Table = "holding"
    word_order: WordOrder = "big"
    device: int | None = None  # if not the address's own
    missing: float | None = None  # what the device sends for "no value"

    @property
    def count(self) -> int:
        return struct.calcsize(_FORMATS[self.type]) // 2

    def decode(self, words: Sequence[int]) -> float:
        data = struct.pack(f">{self.count}H", *self._ordered(words))
        (value,) = struct.unpack(_FORMATS[self.type], data)
        absent = self.missing is not None and list(words) == self.encode(self.missing)
        return float(value) if math.isfinite(value) and not absent else math.nan

    def encode(self, value: float) -> list[int]:
        """A value beyond the type's range is held at its end, as an instrument would."""
        if math.isnan(value) and (self.missing is not None or "int" in self.type):
            value = self.missing or 0
        if "int" in self.type:
            lowest = 0 if self.type.startswith("u") else -(2 ** (16 * self.count - 1))
            value = round(min(max(value, lowest), lowest + 2 ** (16 * self.count) - 1))
        elif self.type == "float32":
            value = min(max(value, -3.4028234e38), 3.4028234e38)
        return self._ordered(struct.unpack(f">{self.count}H", struct.pack(_FORMATS[self.type], value)))

    def _ordered(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "big" else reversed(words))


class _Block(NamedTuple):
    """Registers that one request reads."""

    device: int
    table: Table
    registers: dict[str, Register]

    @property
    def span(self) -> range:
        registers = self.registers.values()
        end = max(each.address + each.count for each in registers)
        return range(min(each.address for each in registers), end)


class ModbusInstrument(Instrument):
    usual_port = 502

    def __init__(self, source: str, registers: Mapping[str, Register]) -> None:
        super().__init__(Address(source, _SETTINGS))
        self._blocks = _blocks(registers.items(), int(self.address.number("device", 0, 255)))

    def readings(self) -> Generator[Reading, None, None]:
        with closing(self._client()) as client:
            if not client.connect():
                raise ConnectionError("cannot connect")
            while True:
                parts = [_read(client, block) for block in self._blocks]
                values = {name: value for part in parts for name, value in part.values.items()}
                faults = tuple(fault for part in parts for fault in part.faults)
                if all(fault.endswith("no reply") for fault in faults) and not values:
                    raise TimeoutError("no reply")
                yield Reading(values, faults)

    def _client(self) -> Any:
        clients = library("pymodbus.client", "Modbus")
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # faults are reported as health, once
        patience = {"timeout": self.timeout_s, "retries": 0}
        if not self.address.is_serial:
            host, port = self.address.host_and_port(self.usual_port)
            return clients.ModbusTcpClient(host, port=port, **patience)
        line = {"bytesize": int(self.framing[0]), "parity": self.framing[1], "stopbits": int(self.framing[2])}
        return clients.ModbusSerialClient(self.address.place, baudrate=self.baud, **line, **patience)

    def responder(self, source: Source) -> Responder:
        def memory() -> dict[tuple[int, int, int], int]:
            values = source() or {}
            return {
                (block.device, FUNCTIONS[block.table], register.address + offset): word
                for block in self._blocks
                for name, register in block.registers.items()
                for offset, word in enumerate(register.encode(values.get(name, math.nan)))
            }

        return Device(memory, rtu=self.address.is_serial).respond


def _blocks(registers: Iterable[tuple[str, Register]], usual_device: int) -> list[_Block]:
    """Only neighbours share a request, because a device may refuse to read across a gap."""
    blocks: list[_Block] = []
    for name, register in sorted(registers, key=lambda named: named[1].address):
        place = (usual_device if register.device is None else register.device, register.table)
        last = next((block for block in reversed(blocks) if block[:2] == place), None)
        end = register.address + register.count
        if end > 1 << 16:
            raise DriverError(f"{name}: a {register.type} does not fit at register {register.address}")
        if last and register.address <= last.span.stop and end - last.span.start <= MOST_REGISTERS:
            last.registers[name] = register
        else:
            blocks.append(_Block(*place, {name: register}))
    return blocks


def _read(client: Any, block: _Block) -> Reading:
    from pymodbus.exceptions import ModbusException

    span, names = block.span, ", ".join(block.registers)
    read = client.read_holding_registers if block.table == "holding" else client.read_input_registers
    try:
        response = read(span.start, count=len(span), device_id=block.device)
    except ModbusException:
        client.close()  # or a late reply would be taken for the next one
        return Reading({}, (f"{names}: no reply",))
    if response.isError() or len(response.registers) != len(span):
        cause = _EXCEPTIONS.get(response.exception_code, f"exception {response.exception_code}")
        return Reading({}, (f"{names}: {cause if response.isError() else 'wrong length'} at {span.start}",))
    values, faults = {}, []
    for name, register in block.registers.items():
        value = register.decode(response.registers[register.address - span.start :][: register.count])
        if math.isnan(value):
            faults.append(f"{name}: no value")
        elif 0 < abs(value) < _SMALLEST:
            faults.append(f"{name}: a value next to zero; check word_order")
        else:
            values[name] = value
    return Reading(values, tuple(faults))


def _with_crc(data: bytes) -> bytes:
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return data + crc.to_bytes(2, "little")


class Device:
    """The device's side, as far as the simulated bench needs it: reading registers."""

    def __init__(self, memory: Callable[[], Mapping[tuple[int, int, int], int]], *, rtu: bool) -> None:
        """`memory` gives the word at each device, function and address."""
        self._memory, self._rtu, self._unread = memory, rtu, b""

    def respond(self, data: bytes) -> bytes:
        self._unread += data
        return self._respond_on_rtu() if self._rtu else self._respond_on_tcp()

    def _respond_on_rtu(self) -> bytes:
        replies = b""
        while len(request := self._unread[:_RTU_REQUEST_BYTES]) == _RTU_REQUEST_BYTES:
            whole = _with_crc(request[:-2]) == request
            self._unread = self._unread[_RTU_REQUEST_BYTES if whole else 1 :]
            if whole and any(device == request[0] for device, _, _ in self._memory()):
                replies += _with_crc(self._answer(request[:-2]))
        return replies

    def _respond_on_tcp(self) -> bytes:
        replies = b""
        while len(self._unread) >= (end := _TCP_HEADER_BYTES + int.from_bytes(self._unread[4:6])):
            header, request, self._unread = self._unread[:4], self._unread[6:end], self._unread[end:]
            if len(request) >= 2:
                answer = self._answer(request)
                replies += header + len(answer).to_bytes(2) + answer
        return replies

    def _answer(self, request: bytes) -> bytes:
        device, function = request[:2]
        first, count = int.from_bytes(request[2:4]), int.from_bytes(request[4:6])
        if function not in FUNCTIONS.values():
            return bytes([device, function | 0x80, _ILLEGAL_FUNCTION])
        if not 1 <= count <= MOST_REGISTERS:
            return bytes([device, function | 0x80, _ILLEGAL_VALUE])
        memory = self._memory()
        words = [memory.get((device, function, address)) for address in range(first, first + count)]
        if None in words:
            return bytes([device, function | 0x80, _ILLEGAL_ADDRESS])
        return struct.pack(f">3B{count}H", device, function, 2 * count, *words)
