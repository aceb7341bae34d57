"""Classes in words and figures."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from streamsvc.analysis.reports.page import aligned
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet.catalogue import named_class
from streamsvc_models.fleet.designs import designs
from streamsvc_models.vehicle.file import Vehicle

ORIGIN = "Built-in classes are our own fit to tests and published factors. They are not TU Graz's PHEM maps."
# For the classes on both sides of a change from the guidebook's older edition to its current one.
_LIGHT_EDITIONS = (
    "Part of the step to Euro 6d is a change of the guidebook's edition, not of the vehicles: "
    "a diesel's exhaust PM falls about tenfold there."
)
_BUS_EDITIONS = (
    "Part of the step to Euro VI buses is a change of the guidebook's edition, not of the vehicles: "
    "it gives a diesel five times the older one's NOx."
)


def edition_notes(names: Iterable[str]) -> list[str]:
    staged = [design for name in names if (design := designs().get(name)) and design.stage]
    light = any(each.light and each.euro >= 6 and each.drive != "plugin" for each in staged)
    bus = any(each.category == "bus" and each.euro >= 5 for each in staged)
    return [_LIGHT_EDITIONS] * light + [_BUS_EDITIONS] * bus


def figures(vehicle: VehicleClass) -> dict[str, float | None]:
    """Of a built-in class."""
    file = vehicle.file
    errors_pct = file.provenance["median_error_pct"] if file else {}
    return {
        "mass_kg": file.laden_kg if file else None,
        "power_kw": file.power_kw if file else None,
        "co2_error_pct": errors_pct.get("co2"),
        "nox_error_pct": errors_pct.get("nox"),
    }


def listing(names: Sequence[str]) -> str:
    rows, descriptions = [["", "kg", "kW", "CO2 %", "NOx %"]], [""]
    for vehicle in map(named_class, names):
        values = figures(vehicle).values()
        rows.append([vehicle.name, *("" if value is None else f"{value:.0f}" for value in values)])
        descriptions.append(vehicle.description)
    lines = list(aligned(rows))
    table = (
        f"{line:{len(lines[0])}}  {words}".rstrip() for line, words in zip(lines, descriptions, strict=True)
    )
    return "\n".join(
        [
            *table,
            "",
            "% is the median distance from the published factors, on cycles that were left out of the fit.",
            *edition_notes(names),
            ORIGIN,
        ]
    )


def description(vehicle_class: VehicleClass) -> str:
    if not (vehicle := vehicle_class.file):
        return f"{vehicle_class.name}: {vehicle_class.description}"
    listed = facts(vehicle)
    width = max(len(label) for label, _ in listed)
    lines = (f"  {label:{width}}  {text}" for label, text in listed)
    return "\n".join([title(vehicle), *lines, *edition_notes([vehicle.name])])


def title(vehicle: Vehicle) -> str:
    return f"{vehicle.name}: {vehicle.description or f'{vehicle.category}, {vehicle.fuel}'}"


def facts(vehicle: Vehicle) -> list[tuple[str, str]]:
    return [*_facts(vehicle), *((key, _plain(value)) for key, value in vehicle.provenance.items() if value)]


def _facts(vehicle: Vehicle) -> Iterator[tuple[str, str]]:
    body = vehicle.body
    yield "mass", f"{vehicle.laden_kg:.0f} kg, of which {body.load_kg:.0f} kg is load"
    yield "resistance", f"drag area {body.drag_area_m2:.2f} m², rolling {body.rolling_resistance[0]:.4f}"
    if (engine := vehicle.engine) and vehicle.driveline and vehicle.maps:
        power = f"{engine.rated_power_kw:.0f} kW at {engine.rated_rpm:.0f} rpm"
        yield "engine", f"{engine.displacement_l:.3g} l, {power}, {len(vehicle.driveline.gear_ratios)} gears"
        yield "model", f"{vehicle.model}, with maps of {', '.join(vehicle.maps.g_h_per_kw)}"
    if motor := vehicle.electric:
        yield "motor", f"{motor.motor_kw:.0f} kW, regenerating up to {motor.regeneration_kw:.0f} kW"
    if motor and motor.plug_in_share:
        yield "plug-in", f"drives {motor.plug_in_share:.0%} of its distance on charge from the grid"
    if vehicle.engine and vehicle.engine.start_stop:
        yield "start-stop", "on"
    if vehicle.scr_efficiency:
        yield "SCR", f"converts up to {max(vehicle.scr_efficiency.y):.0%} of the NOx"
    if vehicle.traits.species:
        yield "on request", ", ".join(vehicle.traits.species)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_plain(inner)}" for key, inner in value.items())
    return str(value)
