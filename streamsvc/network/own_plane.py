"""The coordinates of a network's own file, in which its simulator gives x and y."""

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.network.network import Network

_KEY = b"own_plane"
_MARGIN_M = 100.0


def _points_m(network: Network) -> Floats:
    return np.column_stack([network.lists("x_m")[1], network.lists("y_m")[1]])


def with_own_plane(network: Network, own_points: Floats) -> Network:
    """Remembers the affine map from the points as the file has them to those of the network."""
    if not len(own_points):
        return network
    middle, shifts = own_points.mean(axis=0), _points_m(network) - own_points
    # Fitting the shifts leaves a straight road's crosswise axis as it is.
    turn = np.linalg.lstsq(own_points - middle, shifts - shifts.mean(axis=0), rcond=1e-9)[0]
    figures = [*(np.eye(2) + turn).ravel(), *(shifts.mean(axis=0) - middle @ turn)]
    metadata = network.segments.schema.metadata | {_KEY: " ".join(f"{each:.12g}" for each in figures)}
    return Network(network.segments.replace_schema_metadata(metadata))


class OwnPlane:
    """Raises StreamsvcError if the network has none."""

    def __init__(self, network: Network) -> None:
        metadata, points_m = network.segments.schema.metadata or {}, _points_m(network)
        try:
            self._map = np.array(metadata.get(_KEY, b"").split(), float).reshape(3, 2)
            self._lowest_m, self._highest_m = points_m.min(axis=0), points_m.max(axis=0)
        except ValueError as error:
            raise StreamsvcError("x and y are placed only on a SUMO network") from error
        self.network = network
        if not network.projection:  # any place on the earth will do for matching
            x_m, y_m = points_m.mean(axis=0)
            anywhere = f"+proj=tmerc +x_0={x_m:.0f} +y_0={y_m:.0f} +datum=WGS84 +units=m"
            self.network = Network(network.segments.replace_schema_metadata({"projection": anywhere}))

    def mapped(self, points: Floats) -> Floats:
        """Into the network's projection. Each row has x and y."""
        return points @ self._map[:2] + self._map[2]

    def points_m(self, x_m: Floats, y_m: Floats) -> tuple[Floats, Floats]:
        """In the network's projection, or NaN if far off. Those of `--fcd-output.utm` are in it already."""
        given = np.column_stack([x_m, y_m])
        with np.errstate(all="ignore"):
            mapped = self.mapped(given)
        points_m = np.where(self._is_near(mapped), mapped, np.where(self._is_near(given), given, np.nan))
        return points_m[:, 0], points_m[:, 1]

    def _is_near(self, points_m: Floats) -> Floats:
        is_within = (points_m > self._lowest_m - _MARGIN_M) & (points_m < self._highest_m + _MARGIN_M)
        return is_within.all(axis=1, keepdims=True)
