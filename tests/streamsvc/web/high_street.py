"""A street with two lanes and a stop line, and runs on it with and without lanes and pieces."""

from datetime import UTC, datetime

from tests.streamsvc import village

STREET = "Chausseestraße"
END_S = 120
STOP_LINE_M = 103
NEW_YEARS_EVE_S = datetime(2026, 12, 30, 9, tzinfo=UTC).timestamp()
DAYS_S = 3 * 86_400


def write_network(path, a11_m=STOP_LINE_M):
    """`a11` and `a12` lead east and `back` west. Lane 0 is a footway. Two streets lie far to the north."""

    def edge(name, street, from_x, to_x, *lanes, more="", length_m=None):
        drawn = "".join(
            f'<lane id="{name}_{index}" length="{length_m or abs(to_x - from_x)}" '
            f'shape="{from_x},{y} {to_x},{y}" {allow}/>'
            for index, (y, allow) in enumerate(lanes)
        )
        return f'<edge id="{name}" name="{street}" {more}>{drawn}</edge>'

    road = (-7.4, 'allow="pedestrian"'), (-4.8, ""), (-1.6, "")
    parts = [
        edge(":a11_0", "", STOP_LINE_M, 110, (-1.6, ""), more='function="internal"'),
        edge("a12", STREET, 110, 200, (-1.6, "")),
        edge("back", STREET, 200, 20, (1.6, "")),
        edge("a11", STREET, 0, STOP_LINE_M, *road, length_m=a11_m),
        edge("rue", "Rue de l'Église", 0, 100, (900, "")),
        edge("mill", "Carl-Müller-Weg", 100, 200, (900, "")),
        '<connection from="a11" to="a12" via=":a11_0_0"/><connection from=":a11_0" to="a12"/>',
        '<connection from="a12" to="back"/>',
    ]
    path.write_text(f"<net>{''.join(parts)}</net>", encoding="utf-8")
    return path


def _trip(name, first_s, spots):
    """`spots` are a lane, a position and a speed for each second."""
    return [
        {
            "time_s": first_s + second,
            "vehicle": f"{name}{first_s}",
            "class": "car-diesel-euro5",
            "segment": (lane or "a11_0").rpartition("_")[0],
            "lane": lane,
            "position_m": position_m,
            "speed_m_s": speed_m_s,
        }
        for second, (lane, position_m, speed_m_s) in enumerate(spots)
    ]


def traffic(wait_s=25):
    """Cars wait at the stop line in the right lane and pass in the left. One tells no lane or position."""
    waiting = [("a11_1", at_m, 5) for at_m in range(52, 102, 5)] + [("a11_1", 102, 0)] * wait_s
    passing = [("a11_2", at_m, 8) for at_m in range(0, 100, 8)]
    onward = [("a12_0", at_m, 8) for at_m in range(0, 60, 8)]
    samples = _trip("vague", 0, [(None, None, 4)] * 13) + _trip("far", END_S - 5, [("rue_0", 9, 0)] * 6)
    for first_s in (0, 40, 80):
        for name, spots in {"waiting": waiting, "passing": passing, "onward": onward}.items():
            samples += _trip(name, first_s, spots)
    return sorted(samples, key=lambda sample: sample["time_s"])


def stored(folder):
    network, longer = write_network(folder / "high.net.xml"), write_network(folder / "longer.net.xml", 206)
    passing = [("a12_0", at_m, 8) for at_m in range(0, 60, 8)]
    days = _trip("car", NEW_YEARS_EVE_S, passing) + _trip("car", NEW_YEARS_EVE_S + DAYS_S - 10, passing)
    village.stored(folder, {"days": days}, network=network, window_s=3600)
    village.stored(folder, {"plain": traffic()}, network=network)
    village.stored(folder, {"coarse": traffic()}, network=network, piece_m=25)
    village.stored(folder, {"longer": traffic()}, network=longer, piece_m=10, by_lane=True)
    village.stored(
        folder, {"plan": traffic(5), "today": traffic()}, network=network, piece_m=10, by_lane=True
    )
