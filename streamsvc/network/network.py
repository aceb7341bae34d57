"""A road network as one Arrow table, which is also how it travels and is stored."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats, to_wgs84

T = TypeVar("T")

# One standing vehicle gives a shorter segment any amount per kilometre, so these say little on their own.
SHORT_M = 20.0
SCHEMA = pa.schema(
    {
        "segment": pa.string(),
        "street": pa.string(),
        "junction": pa.bool_(),  # the segment lies inside a junction
        "motor_traffic": pa.bool_(),  # false for footways, cycleways and rails
        "length_m": pa.float64(),
        "successors": pa.list_(pa.int32()),  # row numbers
        "lanes": pa.list_(pa.string()),
        "lane_lengths_m": pa.list_(pa.float64()),
        "x_m": pa.list_(pa.float64()),  # the line in driving direction, in the network's projection
        "y_m": pa.list_(pa.float64()),
    }
)
_DEFAULTS = {"street": "", "junction": False, "motor_traffic": True} | {
    each.name: [] for each in SCHEMA if pa.types.is_list(each.type)
}


@dataclass(frozen=True)
class Network:
    segments: pa.RecordBatch
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, rows: list[dict[str, Any]], projection: str = "", doubt: str = "") -> Self:
        """`projection` is anything that PROJ reads, or "" if the network is not placed on the earth."""
        rows = [_DEFAULTS | row for row in rows]
        metadata = {"projection": projection} | ({"doubt": doubt} if doubt else {})
        return cls(pa.RecordBatch.from_pylist(rows, SCHEMA.with_metadata(metadata)))

    def __post_init__(self) -> None:
        """Kernels index with these values, and a network may come from the wire."""
        if not self.segments.schema.equals(SCHEMA) or any(
            column.null_count for column in self.segments.columns
        ):
            raise StreamsvcError("the network's columns are not those of a network")
        successors = self.lists("successors")[1]
        if not ((successors >= 0) & (successors < len(self))).all():
            raise StreamsvcError("the network connects to a segment that it does not have")
        if pc.count_distinct(self.segments["segment"]).as_py() != len(self):
            raise StreamsvcError("the network has two segments of the same name")
        for left, right in (("lanes", "lane_lengths_m"), ("x_m", "y_m")):
            if not pc.list_value_length(self.segments[left]).equals(
                pc.list_value_length(self.segments[right])
            ):
                raise StreamsvcError(f"the network's {left} and {right} differ in number")
        lengths_m = np.concatenate([self.segments["length_m"].to_numpy(), self.lists("lane_lengths_m")[1]])
        if not (np.isfinite(lengths_m) & (lengths_m >= 0)).all():
            raise StreamsvcError("the network has a length that is negative or not a number")
        if not all(np.isfinite(self.lists(column)[1]).all() for column in ("x_m", "y_m")):
            raise StreamsvcError("the network has a coordinate that is not a number")
        if self.segments["lanes"].flatten().null_count:
            raise StreamsvcError("the network has a lane without a name")

    def __len__(self) -> int:
        return len(self.segments)

    def __reduce__(self) -> tuple[type[Self], tuple[pa.RecordBatch]]:
        """What is derived is made again."""
        return type(self), (self.segments,)

    @property
    def projection(self) -> str:
        return (self.segments.schema.metadata or {}).get(b"projection", b"").decode(errors="replace")

    @property
    def doubt(self) -> str:
        """Why the projection in its file was not believed."""
        return (self.segments.schema.metadata or {}).get(b"doubt", b"").decode(errors="replace")

    def derived(self, make: Callable[["Network"], T]) -> T:
        """What `make` gives, made once for all runs on this network. Nobody may change it."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    def check_placed(self) -> None:
        if not self.projection:
            raise StreamsvcError(
                self.doubt or "the network has no projection, so its place on the earth is unknown"
            )

    def lists(self, column: str) -> tuple[NDArray[np.int32], NDArray[Any]]:
        """Where each segment's values begin, with the end as last entry, and all the values."""
        lists = self.segments[column]
        offsets = lists.offsets.to_numpy()
        return offsets - offsets[0], np.array(lists.flatten().to_numpy(zero_copy_only=False))

    def lines_wgs84(self) -> tuple[NDArray[np.int32], Floats, Floats]:
        """Where each segment's points begin, as `lists` gives it, and their longitudes and latitudes.

        Raises StreamsvcError if the network is not placed on the earth.
        """
        self.check_placed()
        first, x_m = self.lists("x_m")
        return first, *to_wgs84(self.projection, x_m, self.lists("y_m")[1])


def lengths_m_of(network: Network | None) -> dict[str, float]:
    return network.derived(_lengths_m) if network else {}


def _lengths_m(network: Network) -> dict[str, float]:
    names, lengths_m = (network.segments[column].to_pylist() for column in ("segment", "length_m"))
    return dict(zip(names, lengths_m, strict=True))
