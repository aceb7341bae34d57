"""Puts the release's classes, default fleet, draw and wear factors in place of today's, as Python starts.

Those were corrected since. With the old ones, today's code must still give every number of the release.
"""

import json
import lzma
import tomllib
from functools import cache
from pathlib import Path

FIXTURES = Path(__file__).parents[1] / "fixtures"
VANS = ("van N1-I", "van N1-II", "van N1-III")


@cache
def released_classes():
    lines = lzma.decompress((FIXTURES / "classes.jsonl.xz").read_bytes()).splitlines()
    return {json.loads(line[: line.index(b', "description"')] + b"}")["name"]: line for line in lines}


def replacements():
    """By module and name."""
    from streamsvc_models import extras
    from streamsvc_models.fleet import catalogue, mix
    from streamsvc_models.vehicle.file import Vehicle

    fleet = mix.FleetFile.model_validate(
        tomllib.loads((FIXTURES / "vehicles/default-fleet.toml").read_text())
    )
    today = catalogue._built

    @cache
    def built(name):
        return (
            Vehicle.model_validate_json(released_classes()[name])
            if name in released_classes()
            else today(name)
        )

    def by_kind(car, van, **others):
        return {"car": car, **dict.fromkeys(VANS, van), **others}

    return {
        (catalogue, "_built"): built,
        (mix, "_default_kinds"): lambda: fleet.kinds,
        (mix.Fleet, "races"): False,
        (extras, "BRAKE_G_MJ"): by_kind(0.085, 0.096, truck=0.03, bus=0.03, coach=0.03),
        (extras, "BRAKE_FACTOR_WITH_MOTOR"): 1,
        (extras, "USUAL_KG"): by_kind(1450, 2000, motorcycle=290),
        (extras, "_TYRE_G_KM"): by_kind(0.0107, 0.0169, motorcycle=0.0046),
        (extras, "_ROAD_G_KM"): by_kind(0.015, 0.015, motorcycle=0.006),
    }


if __name__ == "sitecustomize":
    for (module, name), value in replacements().items():
        setattr(module, name, value)
