"""What each threshold watches in a run, or why it can raise nothing there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pydantic import BaseModel, Field

from streamsvc.network.areas import streets
from streamsvc.network.names import fits
from streamsvc.network.network import Network
from streamsvc.pipeline.places import UNASSIGNED_NAME
from streamsvc.service.air.setup import stored_site, trouble_of
from streamsvc.service.config import Threshold
from streamsvc.settings import Per
from streamsvc.store.reader import Reader, StoredRun

_SHADOWED = "an earlier threshold on this quantity takes all that it fits; put the narrower one first"


class Armed(BaseModel):
    pattern: str = Field(description="Of the segments' ids, or for a concentration of the receptors' names.")
    quantity: str
    per: Per
    above: float
    clear_below: float
    places: int | None = Field(description="The segments or receptors held to it; null without a network.")
    trouble: str = Field(description="Why it can raise no alert in this run; empty if it can.")


def governing(thresholds: Iterable[Threshold], subject: str, quantity: str) -> Threshold | None:
    """Of the thresholds on one quantity, the first that concerns a segment is the one that it is held to."""
    return next((each for each in thresholds if each.quantity == quantity and each.concerns(subject)), None)


class _Reach(NamedTuple):
    fitting: int
    held: int  # of those, by no earlier threshold


def _reaches(thresholds: Sequence[Threshold], names: Sequence[str]) -> list[_Reach]:
    taken: dict[str, set[str]] = {}  # by quantity
    reaches = []
    for threshold in thresholds:
        fitting, earlier = set(filter(threshold.concerns, names)), taken.setdefault(threshold.quantity, set())
        reaches.append(_Reach(len(fitting), len(fitting - earlier)))
        earlier |= fitting
    return reaches


@dataclass(frozen=True)
class _OnNetwork:
    """Equal ones share their answer through `Network.derived`."""

    thresholds: tuple[Threshold, ...]
    merges_junctions: bool

    def __call__(self, network: Network) -> list[_Reach]:
        names = network.segments["segment"].to_pylist()
        if self.merges_junctions:
            names = [names[number] for number in set(network.derived(streets).tolist())]
        return _reaches(self.thresholds, names)


class RunThresholds:
    def __init__(self, thresholds: tuple[Threshold, ...], store: Reader, run: StoredRun) -> None:
        self._thresholds = thresholds
        self._reaches: list[_Reach | None] = [None] * len(thresholds)
        if thresholds and (network := store.network(run.id)):
            self._reaches[:] = network.derived(
                _OnNetwork(thresholds, bool(run.settings.get("merge_junctions")))
            )
        self._air_trouble = ""
        if any(each.is_on_air for each in thresholds):
            self._air_trouble = trouble_of(store, run.id)
            receptors = [] if self._air_trouble else stored_site(store, run.id).site.receptors.names
            for index, reach in enumerate(_reaches(thresholds, receptors)):
                if thresholds[index].is_on_air:
                    self._reaches[index] = reach

    def armed(self, run: StoredRun) -> list[Armed]:
        return [
            Armed(
                **threshold.model_dump(include={"quantity", "per", "above"}),
                pattern=threshold.pattern,
                clear_below=threshold.clearing_level,
                places=reach.held if reach else None,
                trouble=self._trouble(index, run),
            )
            for index, (threshold, reach) in enumerate(zip(self._thresholds, self._reaches, strict=True))
        ]

    def _trouble(self, index: int, run: StoredRun) -> str:
        threshold, reach = self._thresholds[index], self._reaches[index]
        if trouble := self._air_trouble if threshold.is_on_air else _quantity_trouble(threshold, run):
            return trouble
        if threshold.per == "km_h" and not reach:
            return 'the run has no network, and so no lengths; give --network, or use per = "vehicle_km"'
        if any(_takes_all(earlier, threshold) for earlier in self._thresholds[:index]):
            return _SHADOWED
        if threshold.is_on_air and reach and not reach.fitting:
            return "no receptor of the run has such a name"
        if reach and not reach.fitting and not _watches_unassigned(threshold):
            return "no segment of the run's results has such an id; a street's name does not count"
        if reach and reach.fitting and not reach.held:
            return _SHADOWED
        judging = run.status.judging
        if judging.window is None or threshold.key in judging.fed:
            return ""
        if threshold.is_on_air:
            return "no window has had a value so far; that needs weather, and NO2 or a total the background"
        return "" if reach else "no window has had data for such a segment so far"


def _quantity_trouble(threshold: Threshold, run: StoredRun) -> str:
    totals, quantity = run.status.totals.by_quantity, threshold.quantity
    if not totals.get("vehicle_s") or quantity == "covered_share":
        return ""
    if quantity not in totals:
        return f"the run began without {quantity}; only a new run follows --extra"
    return f"no vehicle has had data for {quantity} so far" if totals[quantity] is None else ""


def _takes_all(earlier: Threshold, later: Threshold) -> bool:
    """Told from the patterns alone. A ? fits a * as a letter, but not all that it stands for."""
    is_doubtful = "?" in earlier.pattern and "*" in later.pattern and earlier.pattern != later.pattern
    return earlier.quantity == later.quantity and fits(later.pattern, earlier.pattern) and not is_doubtful


def _watches_unassigned(threshold: Threshold) -> bool:
    return threshold.per != "km_h" and threshold.concerns(UNASSIGNED_NAME)
