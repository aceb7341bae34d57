"""The routes of a study file, held against its networks."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network, lengths_m_of

_U_TURN = -0.9  # the cosine of a change of direction beyond which a street is driven back

Routes = Mapping[str, Sequence[str]]


def check_routes(routes: Routes, networks: Collection[Network]) -> None:
    known = {segment for network in networks for segment in lengths_m_of(network)}
    for name, segments in routes.items():
        if not known:
            raise StreamsvcError(f"routes.{name}: a route needs a network")
        if unknown := [segment for segment in segments if segment not in known]:
            ways = next(filter(None, (_ways_along(unknown[0], network) for network in networks)), [])
            hint = f"; that is a street, whose segments in driving order are {' or '.join(map(str, ways))}"
            raise StreamsvcError(
                f"routes.{name}: the network has no segment {unknown[0]!r}{hint * bool(ways)}"
            )


def broken_routes(routes: Routes, networks: Collection[Network]) -> Iterator[str]:
    """A network without any connections cannot tell."""
    linked = [network for network in networks if len(network.lists("successors")[1])]
    for name, segments in routes.items() if linked else ():
        for before, after in pairwise(segments):
            if not any(after in _following(before, network) for network in linked):
                yield (
                    f"The route {name} is not connected: {before} does not lead to {after}, though its "
                    "profile joins them. List all its segments in driving order."
                )
                break


def _rows(network: Network) -> dict[str, int]:
    return {segment: row for row, segment in enumerate(lengths_m_of(network))}


def _following(segment: str, network: Network) -> list[str]:
    """Directly, or through a junction."""
    table, rows = network.segments, network.derived(_rows)
    found: list[int] = table["successors"][rows[segment]].as_py() if segment in rows else []
    for row in found:  # grows meanwhile
        if table["junction"][row].as_py():
            found += [each for each in table["successors"][row].as_py() if each not in found]
    return [table["segment"][row].as_py() for row in found]


def _ways_along(street: str, network: Network) -> list[list[str]]:
    """One for each direction, and more where the street forks or is interrupted."""
    table = network.segments.select(["segment", "street", "junction"]).to_pylist()
    left = [row["segment"] for row in table if row["street"] == street and not row["junction"]]
    onward = {
        segment: [
            each
            for each in _following(segment, network)
            if each in left and _heading(segment, -2, network) @ _heading(each, 0, network) > _U_TURN
        ]
        for segment in left
    }
    ways = []
    while left:
        reached = {each for segment in left for each in onward[segment]}
        way, choices = [], [segment for segment in left if segment not in reached] or left  # or a ring
        while choices:
            way.append(choices[0])
            left.remove(way[-1])
            choices = [each for each in onward[way[-1]] if each in left]
        ways.append(way)
    return ways


def _heading(segment: str, point: int, network: Network) -> np.ndarray:
    """The unit vector from a point of its line to the next, or zero if it has no line."""
    row = network.derived(_rows)[segment]
    line_m = np.array([network.segments[column][row].as_py() for column in ("x_m", "y_m")])
    step_m = line_m[:, point + 1] - line_m[:, point] if line_m.shape[1] > 1 else np.zeros(2)
    return step_m / (np.linalg.norm(step_m) or 1)
