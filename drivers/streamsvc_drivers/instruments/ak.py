"""Analysers that speak AK, with its messages as the Rosemount NGA 2000 and CAI 700 manuals give them.

request  STX  x  CODE  K<channel>  [data]  ETX
reply    STX  x  CODE  <status>    [data]  ETX

`x` is any byte, or on RS-485 the device's address. The status counts changes of the fault state, and
says nothing about the request: a rejection comes as data.
"""

import math
import re
import time
from collections.abc import Generator, Mapping
from typing import NamedTuple

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.instruments.instrument import Instrument, Reading, Responder, Source
from streamsvc_drivers.link import LONGEST_MESSAGE, Address, Link, connect

STX, ETX = b"\x02", b"\x03"
NOT_UNDERSTOOD = "????"
QUERY = r"A[A-Z]{3} K\d{1,2}( [!-~]{1,20}){0,4}"  # codes that begin otherwise change the device's state
REJECTIONS = {
    "OF": "not in remote mode",
    "BS": "busy",
    "SE": "syntax error",
    "DF": "bad data",
    "NA": "not available",
}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_CHANNEL = re.compile(r"K(\d+|V)")
_SETTINGS = {
    "baud": "9600",
    "framing": "8N1",
    "timeout_s": "2",
    "bus": "",
    "measuring": "SMGA",
    "settle_s": "0",
    "restricted": "drop",
}


class Reply(NamedTuple):
    sender: str
    code: str
    status: int
    data: tuple[str, ...]

    @property
    def rejection(self) -> str:
        """Why the request was not carried out, or nothing."""
        if self.code == NOT_UNDERSTOOD:
            return "not understood"
        words = [word for word in self.data if not _CHANNEL.fullmatch(word)]
        return REJECTIONS[words[0]] if words and all(word in REJECTIONS for word in words) else ""


def message(text: str, address: str = " ") -> bytes:
    return STX + (address + text).encode("latin-1") + ETX


def unwrapped(received: bytes) -> tuple[str, list[str]] | None:
    """The address byte and the words of a message that ended in ETX. Noise before its STX is ignored."""
    _, start, body = received.rpartition(STX)
    words = [word.decode("latin-1") for word in body[1:].split()]
    return (chr(body[0]), words) if start and words else None


def parse_reply(received: bytes) -> Reply | None:
    sender, words = unwrapped(received) or ("", [])
    if words == [NOT_UNDERSTOOD]:
        words.append("0")
    if len(words) < 2 or not re.fullmatch(r"([A-Z0-9]{4}|\?{4}) [0-9]", " ".join(words[:2])):
        return None
    return Reply(sender, words[0], int(words[1]), tuple(words[2:]))


def parse_value(word: str) -> tuple[float, bool]:
    """The number, NaN if there is none, and whether `#` restricts its validity, as when over range."""
    digits = word.removeprefix("#")
    number = float(digits) if _NUMBER.fullmatch(digits) else math.nan
    return (number, digits != word) if math.isfinite(number) else (math.nan, False)


def is_in_state(data: tuple[str, ...], state: str) -> bool:
    """Of a reply to ASTZ. Where it lists several analysers as `K1 ... K2 ...`, all must be."""
    analysers = re.split(r"\bK\d+\b", " ".join(data))
    return all(state in words.split() for words in analysers[1:] or analysers)


class Field(NamedTuple):
    query: str
    number: int  # in the reply's data, from 1


class Analyser(Instrument):
    """On a serial line or TCP. It is only ever asked, never controlled."""

    usual_port = 7700

    def __init__(self, source: str, fields: Mapping[str, Field]) -> None:
        super().__init__(Address(source, _SETTINGS))
        self.fields = fields
        self.bus, self.measuring = self.address.settings["bus"], self.address.settings["measuring"]
        self.settle_s = self.address.number("settle_s", 0, 3600)
        self.keeps_restricted = self.address.choice("restricted", ("drop", "keep")) == "keep"
        if len(self.bus) > 1 or not (self.bus + self.measuring).isascii():
            raise DriverError(f"{self.address.label}: bus must be one ASCII character, and measuring a code")

    def readings(self) -> Generator[Reading, None, None]:
        with connect(self.address, self.usual_port, self.baud, self.framing) as link:
            session = _Session(self, link)
            while True:
                yield session.poll()

    def responder(self, source: Source) -> Responder:
        unread = b""

        def respond(data: bytes) -> bytes:
            nonlocal unread
            *requests, unread = (unread[-LONGEST_MESSAGE:] + data).split(ETX)
            asked = filter(None, map(unwrapped, requests))
            return b"".join(message(self._answer(words, source()), sender) for sender, words in asked)

        return respond

    def _answer(self, words: list[str], values: Mapping[str, float] | None) -> str:
        if words[0] == "ASTZ":
            return f"ASTZ 0 SREM {'STBY' if values is None else self.measuring}"
        if words[0] == "ASTF":
            return "ASTF 0 0"
        asked = {field.number: name for name, field in self.fields.items() if field.query.split() == words}
        if not asked:
            return f"{NOT_UNDERSTOOD} 0"
        numbers = ((values or {}).get(asked.get(number, ""), math.nan) for number in range(1, max(asked) + 1))
        data = (f"{number:.7G}" if math.isfinite(number) else "#" for number in numbers)
        return " ".join([words[0], "0", *data])


class _Session:
    def __init__(self, analyser: Analyser, link: Link) -> None:
        self._analyser, self._link = analyser, link
        self._queries = dict.fromkeys(field.query for field in analyser.fields.values())
        self._units = sorted({query.split()[1] for query in self._queries})
        self._status = 0
        self._device_faults: list[str] = []
        self._usable_from = dict.fromkeys(self._units, -math.inf)
        self._check_states()

    def poll(self) -> Reading:
        """A value counts if its analyser measured both before and after it. Else it may be span gas."""
        began = time.monotonic()
        replies = {query: self._ask(query) for query in self._queries}
        faults = self._check_states()
        values = {}
        for name, (query, number) in self._analyser.fields.items():
            if began >= self._usable_from[query.split()[1]]:
                value, fault = self._value(replies[query], number)
                if fault:
                    faults.append(f"{name}: {fault}")
                if not math.isnan(value):
                    values[name] = value
        self._follow_status(list(replies.values())[-1].status)
        return Reading(values, (*faults, *self._device_faults))

    def _value(self, reply: Reply, number: int) -> tuple[float, str]:
        if reply.rejection:
            return math.nan, f"the query was rejected ({reply.rejection})"
        if number > len(reply.data):
            return math.nan, f"the reply has {len(reply.data)} fields, and no field {number}"
        value, restricted = parse_value(reply.data[number - 1])
        if restricted:
            kept = value if self._analyser.keeps_restricted else math.nan
            return kept, "marked # (out of range or restricted)"
        return value, "no value" if math.isnan(value) else ""

    def _check_states(self) -> list[str]:
        faults = []
        for unit in self._units if self._analyser.measuring else ():
            reply = self._ask(f"ASTZ {unit}")
            if not is_in_state(reply.data, self._analyser.measuring):
                self._usable_from[unit] = math.inf
                faults.append(f"{unit} is not measuring ({reply.rejection or ' '.join(reply.data)[:60]})")
            elif self._usable_from[unit] > time.monotonic():
                settled = time.monotonic() + self._analyser.settle_s
                self._usable_from[unit] = min(self._usable_from[unit], settled)
                faults.append(f"{unit} is settling")
        return faults

    def _follow_status(self, status: int) -> None:
        if status != self._status:
            self._status, self._device_faults = status, []
            for unit in self._units if status else ():
                reply = self._ask(f"ASTF {unit}")
                numbers = reply.rejection or " ".join(reply.data)[:60]
                if numbers not in ("", "0"):
                    self._device_faults.append(f"{unit} reports faults: {numbers}")

    def _ask(self, request: str) -> Reply:
        bus, deadline = self._analyser.bus, time.monotonic() + self._analyser.timeout_s
        self._link.discard()
        self._link.write(message(request, bus or " "))
        while (received := self._link.read_until(ETX, deadline - time.monotonic())) is not None:
            reply = parse_reply(received)
            if reply and reply.code in (request[:4], NOT_UNDERSTOOD) and bus in ("", reply.sender):
                return reply
        raise TimeoutError(f"no reply to {request}")
