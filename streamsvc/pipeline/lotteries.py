"""The mixes that vehicles are drawn from, laid out so that a kernel gives the steps their classes.

A case is all that a draw depends on, but for the vehicle's lot: its source, class and type, and whether it
has an id. Python is asked only when a case is new, or a class wins for the first time.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.draw import TICKET, tickets_of, winner
from streamsvc.pipeline.keys import ABSENT, NO_NAME, Indices, Keys, KeyTable, keys_of, probe, scramble
from streamsvc.pipeline.oddities import NO_IDS
from streamsvc.pipeline.trust import GUESSED_CLASS
from streamsvc_models.runtime.jit import Record, light_kernel, part
from streamsvc_models.runtime.records import NEW_CLASS, NO_CLASS, grown
from streamsvc_models.vehicle.specification import Specification

MOST_CASES = 50_000  # then all are forgotten
NAMED = np.dtype([("class_key", "u8"), ("type_key", "u8")])  # what a vehicle's trip last named
EXEMPTIONS = np.dtype("u4")  # a bit for each zone that exempts the vehicle's type
CASE = np.dtype(
    [
        ("first", "i4"),  # of the tickets that take part
        ("stop", "i4"),
        ("mix", "i4"),  # its number in `Chance`
        ("exemptions", EXEMPTIONS),
        ("is_guess", "?"),
    ],
    align=True,
)


class Lottery(NamedTuple):
    mix: Mapping[str, float]
    first: int  # of its tickets
    commonest: int
    notes: tuple[str, ...]
    is_guess: bool
    exemptions: int
    stated: Specification


class Lotteries:
    def __init__(self) -> None:
        self._hole_keys = keys_of(sorted(NO_IDS))
        self.clear()

    def clear(self) -> None:
        self.by_description: dict[tuple[Any, ...], Lottery] = {}  # by a class, and a type with its own
        self.tickets, self._ticket_count = np.zeros(0, TICKET), 0
        self.restart()

    def restart(self) -> None:
        """Python is asked about everything again."""
        self.of_case: list[Lottery] = []
        self.cases, self._table = np.zeros(0, CASE), KeyTable()
        self.tickets["class_index"] = NO_CLASS

    def add_tickets(self, mix: Mapping[str, float]) -> int:
        """Returns the number of the first."""
        first, self._ticket_count = self._ticket_count, self._ticket_count + len(mix)
        self.tickets = grown(self.tickets, self._ticket_count)
        self.tickets[first : self._ticket_count] = tickets_of(mix)
        return first

    def add_case(self, key: np.uint64, lottery: Lottery, picks: range, mix_number: int) -> None:
        """Only the `picks` among the lottery's classes take part."""
        self._table.add(np.array([key], np.uint64))
        self.cases = grown(self.cases, self._table.count)
        tickets = lottery.first + picks.start, lottery.first + picks.stop
        self.cases[len(self.of_case)] = *tickets, mix_number, lottery.exemptions, lottery.is_guess
        self.of_case.append(lottery)

    def arrays(self) -> tuple[Indices, Keys, Record, Record, Keys]:
        return self._table.buckets, self._table.known, self.cases, self.tickets, self._hole_keys


@part
def _is_renamed(last: Record, class_key: np.uint64, type_key: np.uint64) -> bool:
    """An empty cell changes nothing, and neither does a type while the trip has named a class."""
    if class_key != last.class_key:
        return class_key != NO_NAME
    return type_key != last.type_key and type_key != NO_NAME


@part
def _case_key(source: Any, class_key: Any, type_key: Any, vehicle_key: Any, hole_keys: Keys) -> np.uint64:
    key = scramble(scramble(scramble(source) ^ class_key) ^ type_key)
    for index in range(len(hole_keys)):
        key += np.uint64((index + 1) * (vehicle_key == hole_keys[index]))
    return key


@light_kernel
def assign_known(
    start: int, steps: Record, marks: NDArray[np.uint8], drawn: Indices,
    ids: Keys, vehicle_keys: Keys, class_keys: Keys, type_keys: Keys, sources: Indices, revision: int,
    tracks: Record, named: Record, plain: Indices, races: bool,
    buckets: Indices, known: Keys, cases: Record, tickets: Record, hole_keys: Keys,
) -> tuple[int, np.uint64, int]:  # fmt: skip
    """Give each step from `start` the class last drawn for its vehicle, and `drawn` the case of each draw.

    Returns the first row that it cannot decide, the key of its case, and the ticket that won if the case is
    known. Columns of keys and `named` are empty where there are none.
    """
    for row in range(max(start, 0), len(steps)):  # known not to count from the end
        step, drawn[row] = steps[row], ABSENT
        if step.class_index == NO_CLASS:
            continue
        slot = np.uint32(step.slot)
        track = tracks[slot]
        class_key = class_keys[row] if len(class_keys) else NO_NAME
        type_key = type_keys[row] if len(type_keys) else NO_NAME
        if step.duration_s == 0 or (len(named) and _is_renamed(named[slot], class_key, type_key)):
            source = scramble(np.uint64(revision)) ^ np.uint64(sources[row if len(sources) > 1 else 0])
            key = _case_key(source, class_key, type_key, vehicle_keys[row], hole_keys)
            drawn[row] = buckets[probe(buckets, known, key)]
            if drawn[row] == ABSENT:
                return row, key, ABSENT
            case = cases[drawn[row]]
            ticket = case.first + winner(tickets[case.first : case.stop], ids[row], races)
            index = tickets[ticket].class_index
            if index == NO_CLASS:
                return row, key, ticket
            if step.duration_s > 0 and plain[index] != plain[track.class_index]:
                step.parked_s = NEW_CLASS
            track.class_index, track.guessed = index, case.is_guess
            if len(named):
                named[slot].class_key, named[slot].type_key = class_key, type_key
        step.class_index = track.class_index
        marks[row] |= GUESSED_CLASS * track.guessed
    return len(steps), NO_NAME, ABSENT
