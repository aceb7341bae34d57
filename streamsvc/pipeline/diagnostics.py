"""What became of the samples, and what the user should hear of it. Every door words it alike."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

from streamsvc.pipeline import trust

MOST_NOTES = 50  # of each source
FEW_SAMPLES = 5
NAMELESS_NOTE = (
    "some samples have no vehicle id while others have one; they count as one further vehicle, so traffic "
    "may count twice: fill in their ids, or leave them out"
)


class Reason(NamedTuple):
    code: str  # stored, so it must never change
    outcome: str
    cause: str


REASONS = (
    Reason("continues", "accepted", "continues a trip"),
    Reason("starts", "accepted", "starts a trip"),
    Reason("restarts", "accepted", "starts a trip after a gap"),
    Reason("duplicate", "duplicate", "same vehicle and time"),
    Reason("out_of_order", "too_late", "older than its vehicle's latest sample"),
    Reason("too_late", "too_late", "beyond the allowed delay"),
    Reason("bad_time", "invalid", "time is missing or absurd"),
    Reason("bad_speed", "invalid", "speed is missing, negative or absurd"),
    Reason("bad_motion", "invalid", "acceleration, grade, altitude or mass is absurd"),
    Reason("unknown_class", "invalid", "unknown class"),
    Reason("no_room", "invalid", "too many vehicles"),
    Reason("wild_time", "invalid", "time is far ahead of its source's other samples"),
)
_CODES = [reason.code for reason in REASONS]
# A sample's verdict is the index of its reason. Those below DUPLICATE are accepted.
(
    CONTINUES, STARTS, RESTARTS, DUPLICATE, OUT_OF_ORDER, TOO_LATE,
    BAD_TIME, BAD_SPEED, BAD_MOTION, UNKNOWN_CLASS, NO_ROOM, WILD_TIME,
) = range(len(REASONS))  # fmt: skip


class Symptom(NamedTuple):
    """An event that speaks of the input's quality."""

    sentence: str  # follows the count
    usual_share: float = 0  # of the accepted samples; so many are no cause for a warning,
    is_repair: bool = False  # unless they explain the warning about repaired signals


SYMPTOMS = {
    "gaps": Symptom("samples came after a long gap, and started a new trip (see --max-gap)"),
    "ignored_readings": Symptom("absurd engine readings were ignored"),
    "held_readings": Symptom("absent readings of grade, mass or the engine took the vehicle's last one"),
    "lapsed_readings": Symptom(
        "absent readings of grade, mass or the engine had no recent one before them, and were estimated "
        "(a grade from the altitude, or else as level)"
    ),
    "held_speeds": Symptom(
        "speeds were held from an earlier poll, and change evenly from one poll to the next instead",
        0.01,
        True,
    ),
    "speed_spikes": Symptom(
        "samples had a spike in their speed, or followed one, and were mended", 0.001, True
    ),
    "speed_dropouts": Symptom("dropouts of the speed were made up for", 0.001, True),
    "stuck_speeds": Symptom("speeds are stuck while the fixes move otherwise, and follow the fixes instead"),
    "long_stands": Symptom(
        "samples come after 15 minutes of standing, and were taken to have the engine off; "
        "a column ignition says otherwise"
    ),
    "mended_fixes": Symptom(
        "speeds come from fixes that were held, jumped or jittered, and were mended", 0.01, True
    ),
    "altitude_jumps": Symptom("jumps of the altitude, as before a fix, were not taken for a climb"),
    "wrong_accelerations": Symptom("accelerations contradict the speed, and were taken from it instead"),
    "wrong_engine_speeds": Symptom(
        "engine speeds are near 0, stuck or an error code, which contradicts the speed, and were estimated "
        "instead; for a hybrid, give its class"
    ),
    "wrong_ignitions": Symptom("samples move with the ignition off, and were taken to have it on", 0.001),
    "engine_off_moving": Symptom(
        "samples move with an engine speed near 0, and emit nothing; unless these are hybrids, "
        "check the engine speed's unit or leave that column out",
        0.02,
    ),
    "speed_jumps": Symptom(
        "times the speed jumps as no vehicle's can; check the units, and what tells the vehicles apart", 0.1
    ),
    "top_speeds": Symptom("times the speed exceeds 250 km/h; check its unit", 0.01),
    "coarse_steps": Symptom(
        "steps of a simulator last 1.5 to 3 s, which hides accelerations, so totals can be a quarter too "
        "low; give a sample for every second",
        0.1,
    ),
    "shared_ids": Symptom(
        "samples have an id that another source or connection has used for the same time, and were taken for "
        "that vehicle's. That is right if they repeat it. If these are different vehicles, give the sources "
        "different names, and begin a new run on a service with --separate-sources"
    ),
    "late_stretches": Symptom(
        "stretches of samples came late, and count as trips of their own without the steps at their ends"
    ),
    "no_piece": Symptom(
        "steps count in rows with an empty from_m and to_m: their position_m is absent, off the segment or "
        "stands still while they move, or they are too long for such short pieces"
    ),
    "no_lane": Symptom("steps count in rows with an empty lane, since their samples are in none"),
    "wild_first_times": Symptom("times a source's first or earliest time was far from all its others"),
}


class Notes(list[str]):
    """Things that the user should hear once."""

    def add(self, note: str) -> None:
        if len(self) < MOST_NOTES and note not in self:
            self.append(note)


class Counts(NamedTuple):
    """What some samples add to the diagnostics."""

    verdicts: Sequence[int]  # how many have each
    events: Mapping[str, int]
    tally: Sequence[int]  # in the order of `trust.TALLIED`
    sign: int  # -1 takes them back

    @property
    def rejected(self) -> int:
        return self.sign * sum(self.verdicts[DUPLICATE:])


@dataclass
class Diagnostics:
    """Of a source, or of a run."""

    samples: Counter[str] = field(default_factory=Counter)  # by the code of their reason
    events: Counter[str] = field(default_factory=Counter)
    notes: Notes = field(default_factory=Notes)
    tally: Counter[str] = field(default_factory=Counter)  # for the trust figures

    def stored(self) -> dict[str, Any]:
        counts = {name: dict(getattr(self, name)) for name in ("samples", "events", "tally")}
        return counts | {"notes": list(self.notes)}

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Diagnostics":
        tally = Counter(stored.get("tally", {}))
        return cls(Counter(stored["samples"]), Counter(stored["events"]), Notes(stored["notes"]), tally)

    def add(self, other: "Diagnostics") -> None:
        self.samples.update(other.samples)
        self.events.update(other.events)
        self.tally.update(other.tally)
        self.notes += [note for note in other.notes if note not in self.notes]

    def count(self, counts: Counts) -> None:
        verdicts, events, tally, sign = counts
        for counter, names, amounts in (
            (self.samples, _CODES, verdicts),
            (self.events, events, events.values()),
            (self.tally, trust.TALLIED, tally),
        ):
            for name, amount in compress(zip(names, amounts, strict=False), amounts):  # most are 0
                counter[name] += sign * amount

    @property
    def accepted(self) -> int:
        return self.outcomes()["accepted"]

    @property
    def rejected(self) -> int:
        return self.samples.total() - self.accepted

    @property
    def trips(self) -> int:
        return self.samples["starts"] + self.samples["restarts"]

    def outcomes(self) -> dict[str, int]:
        outcomes: dict[str, int] = {}
        for reason in REASONS:
            outcomes[reason.outcome] = outcomes.get(reason.outcome, 0) + self.samples[reason.code]
        return outcomes

    def rejections(self) -> dict[str, int]:
        counted = [reason for reason in REASONS[DUPLICATE:] if self.samples[reason.code]]
        return {f"{reason.outcome}: {reason.cause}": self.samples[reason.code] for reason in counted}

    @property
    def misses_all_motion(self) -> bool:
        """Whether no distance was counted, though there were samples enough and some of them move."""
        has_steps = self.accepted + self.samples["duplicate"] > 1
        return has_steps and self.tally["moving_samples"] > 0 and not self.tally["counted_mm"]

    @property
    def is_doubtful(self) -> bool:
        """Whether a trust figure is past its limit, or too many samples were of no use."""
        unusable = self.rejected - self.samples["duplicate"]
        return bool(trust.warnings(self.tally)) or unusable > trust.MOST_LOST * self.samples.total()

    def remarks(self) -> list[str]:
        return [*self.notes, *self.doubts()]

    def doubts(self) -> list[str]:
        return list(doubts(self.events, self.accepted, self.tally))

    def warnings(self) -> list[str]:
        return [*self.remarks(), *skipped_notes(self.rejections())]


def doubts(events: Mapping[str, int], accepted: int, tally: Mapping[str, int]) -> Iterator[str]:
    warnings = trust.warnings(tally)
    for name, (sentence, usual_share, is_repair) in SYMPTOMS.items():
        usual = max(usual_share * accepted, FEW_SAMPLES) if usual_share else 0
        if (count := events.get(name, 0)) > (0 if is_repair and "repaired" in warnings else usual):
            yield f"{count:,} {sentence}"
    yield from warnings.values()


def skipped_notes(skipped: Mapping[str, int]) -> Iterator[str]:
    return (f"{count} rows were skipped: {reason}" for reason, count in skipped.items() if count)
