"""What release 0.1.0 answered. A later release may add to an answer, and may change nothing in it."""

import json
import math
from pathlib import Path

FIXTURES = Path(__file__).parent / "fixtures"
PINS = FIXTURES / "pins"
ANYTHING = "..."  # pins that a field is there, whatever its value

recording = False  # set by write_fixtures.py alone


def check(name, observed, tolerance=1e-6):
    """The tolerance is relative, and leaves room for another processor's rounding."""
    path = PINS / f"{name}.json"
    if recording and not path.exists():
        _record(path, observed)
    found = list(
        _differences(json.loads(path.read_text()), json.loads(json.dumps(observed)), name, tolerance)
    )
    assert not found, "\n".join([f"{len(found)} differences from the release:", *found[:30]])


def without_values(observed, *fields):
    """With ANYTHING for these fields, at any depth."""
    if isinstance(observed, dict):
        return {
            key: ANYTHING if key in fields else without_values(value, *fields)
            for key, value in observed.items()
        }
    return [without_values(each, *fields) for each in observed] if isinstance(observed, list) else observed


def columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


def _differences(pinned, observed, where, tolerance):
    if isinstance(pinned, dict) and isinstance(observed, dict):
        for key, value in pinned.items():
            if key in observed:
                yield from _differences(value, observed[key], f"{where}: {key}", tolerance)
            else:
                yield f"{where}: {key} is gone"
    elif isinstance(pinned, list) and isinstance(observed, list):
        if len(pinned) == len(observed):
            for index, pair in enumerate(zip(pinned, observed, strict=True)):
                yield from _differences(*pair, f"{where}[{index}]", tolerance)
        else:
            yield f"{where} had {len(pinned)} items, and has {len(observed)}"
    elif not _is_same(pinned, observed, tolerance):
        yield f"{where} was {pinned!r:.200}, and is {observed!r:.200}"


def _is_same(pinned, observed, tolerance):
    if isinstance(pinned, float) and isinstance(observed, int | float):
        both_nan = math.isnan(pinned) and math.isnan(observed)
        return both_nan or math.isclose(pinned, observed, rel_tol=tolerance, abs_tol=1e-12)
    return pinned in (ANYTHING, observed)


def _record(path, observed):
    """A line for each key, with nine significant digits."""
    rounded = json.loads(json.dumps(observed), parse_float=lambda text: float(f"{float(text):.9g}"))
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in rounded.items()]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
