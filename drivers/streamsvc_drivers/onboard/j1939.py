"""SAE J1939 and its subset FMS: the parameters that bear on emissions."""

import math
from typing import NamedTuple

from streamsvc_drivers.onboard.sampler import Reading

ENGINE = 61444  # the group that every engine sends
ANNOUNCEMENT, PACKET = 60416, 60160  # the transport protocol, for messages longer than a frame
_BEGINS = (16, 32)  # request to send, broadcast
STUCK_S = 30.0  # our assumption: a working NOx sensor never repeats one value for this long


class Parameter(NamedTuple):
    name: str
    first_byte: int  # from 1
    size: int
    scale: float = 1.0
    offset: float = 0.0
    rank: int = 0  # among parameters of one name, the lowest with a value counts


PARAMETERS = {  # by parameter group number (PGN); each comment is the SPN
    ENGINE: (
        Parameter("torque_pct", 3, 1, offset=-125),  # 513
        Parameter("engine_rpm", 4, 2, 1 / 8),  # 190
    ),
    61450: (Parameter("air_g_s", 3, 2, 0.05 / 3.6),),  # 132
    61455: (Parameter("nox_ppm", 1, 2, 0.05, -200),),  # 3226, after the catalyst
    65132: (Parameter("speed_m_s", 7, 2, 1 / 256 / 3.6, rank=1),),  # 1624, the tachograph's
    65136: (Parameter("mass_kg", 3, 2, 10),),  # 1760
    65247: (
        Parameter("friction_pct", 1, 1, offset=-125),  # 514
        Parameter("exhaust_g_s", 6, 2, 0.2 / 3.6),  # 3236
    ),
    65251: (Parameter("reference_nm", 20, 2),),  # 544
    65262: (Parameter("coolant_c", 1, 1, offset=-40),),  # 110
    65265: (Parameter("speed_m_s", 2, 2, 1 / 256 / 3.6),),  # 84
    65266: (Parameter("fuel_l_h", 1, 2, 0.05),),  # 183
    65269: (
        Parameter("ambient_kpa", 1, 1, 0.5),  # 108
        Parameter("ambient_c", 4, 2, 1 / 32, -273),  # 171
    ),
    65270: (Parameter("boost_kpa", 2, 1, 2),),  # 102
}


def group_of(identifier: int) -> int:
    """The PGN. Below 240 in its middle byte, the low byte is an address and no part of it."""
    group = identifier >> 8 & 0x3FFFF
    return group if group >> 8 & 0xFF >= 240 else group & ~0xFF


def is_valid(raw: int, bits: int) -> bool:
    """Top bytes above FA mean an error or "not available". Sensors that are not ready send FAFF."""
    return raw <= 0xFA if bits == 8 else raw < (0xFB << bits - 8) - 1


class Transport:
    """Long messages, overheard. One with a packet missing is dropped."""

    def __init__(self) -> None:
        self._begun: dict[int, tuple[int, int, bytes]] = {}  # by destination and sender: PGN, size, bytes

    def add(self, identifier: int, data: bytes) -> tuple[int, bytes]:
        """The PGN and data of the frame itself, or of the message that it completes."""
        group, route = group_of(identifier), identifier & 0xFFFF
        if group == ANNOUNCEMENT and len(data) == 8 and data[0] in _BEGINS:
            announced, size = int.from_bytes(data[5:], "little"), int.from_bytes(data[1:3], "little")
            self._begun[route] = (announced, size, b"")
        elif group == PACKET and route in self._begun:
            announced, size, message = self._begun.pop(route)
            if len(data) == 8 and data[0] == len(message) // 7 + 1:
                message += data[1:]
                if len(message) >= size:
                    return announced, message[:size]
                self._begun[route] = (announced, size, message)
        return group, data


class Decoder:
    def __init__(self) -> None:
        self._transport = Transport()
        self._nox: dict[int, tuple[float, float]] = {}  # by sender: its value, and since when

    def readings(self, time_s: float, identifier: int, data: bytes) -> list[Reading]:
        group, data = self._transport.add(identifier, data)
        sender, readings = identifier & 0xFF, []
        for name, first_byte, size, scale, offset, rank in PARAMETERS.get(group, ()):
            field = data[first_byte - 1 : first_byte - 1 + size]
            if len(field) == size:
                raw = int.from_bytes(field, "little")
                value = raw * scale + offset if is_valid(raw, 8 * size) else math.nan
                if name == "nox_ppm" and (self._is_stuck(time_s, sender, raw) or raw == 0):
                    value = math.nan
                readings.append(Reading(name, value, rank << 8 | sender))
        return readings

    def _is_stuck(self, time_s: float, sender: int, value: float) -> bool:
        if sender not in self._nox or self._nox[sender][0] != value:
            self._nox[sender] = (value, time_s)
        return time_s - self._nox[sender][1] > STUCK_S
