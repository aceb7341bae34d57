"""Fleets in words, and as files."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from streamsvc.analysis.reports.page import aligned
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import STANDARD_OUTPUT
from streamsvc_models.fleet.assumptions import Assumptions
from streamsvc_models.fleet.countries import COUNTRIES, YEARS
from streamsvc_models.fleet.designs import designs
from streamsvc_models.fleet.mix import DEFAULT_NAME, LONGEST_NOTE, Fleet, FleetFile, Mix, lone_share_notes
from streamsvc_models.fleet.national import NationalFleet, Traffic
from streamsvc_models.fleet.registers import DRIVES, registers
from streamsvc_models.fleet.zones import Zone

_PREFACE = (
    "Shares are per cent of the year's distance, on all roads together. No source reports them:",
    "they are computed from the figures listed with each kind. Registers: Eurostat, CC BY 4.0.",
)
_DRIVES_FROM = {
    "reported": "Eurostat, {year}",
    "estimated": "from Eurostat, {year}, in part imputed or filled in",
    "borrowed": "the EU's mean, for drives that Eurostat lacks here in {year}",
    "assumed": "no figures",
}
_AGES_FROM = {
    "reported": "Eurostat's five age bands, {year}",
    "estimated": "from Eurostat's stock, new registrations and any age bands, {year}",
    "borrowed": "from other countries' rate of renewal",
    "assumed": "no figures",
}
_MILEAGE_FROM = {
    "car": "Dutch and British cars: CBS, RAC Foundation, DfT",
    **dict.fromkeys(("van", "bus"), "by age from the US (MOVES5), by drive from Germany (JRC-IDEES)"),
    **dict.fromkeys(("truck", "trailer"), "by age from the US (MOVES5), by drive from German vans"),
}


def countries() -> str:
    rows = [["", "last figures", "cars' drives", "cars' ages"]]
    for code, name in sorted(COUNTRIES.items()):
        last = registers(code, "car")[-1]
        rows.append([f"{code}  {name}", str(last.year), last.stock_is, last.ages_are])
    usage = f"Name a fleet like DE-2030, with a year from {YEARS[0]} to {YEARS[-1]}."
    return "\n".join(
        [
            *aligned(rows),
            "",
            usage,
            f"Later years than the last figures are projected. The default is {DEFAULT_NAME}.",
        ]
    )


def description(fleet: Fleet) -> str:
    file = fleet.file
    given = {f"type {name}": mix for name, mix in file.types.items()} | {**file.kinds}
    parts = [[file.note]] if file.note else []
    for title, mix in (given | ({"default": file.default} if file.default else {})).items():
        parts.append([f"{title}: given in the file", *_shares(mix), *_indented(lone_share_notes(mix))])
    parts += [[f"zone {name}", *_indented(_bans(fleet, zone))] for name, zone in file.zones.items()]
    if not file.default:
        base = fleet.base or NationalFleet(DEFAULT_NAME)
        if kinds := {kind: each for kind, each in base.traffic.items() if kind not in file.kinds}:
            parts.append([_title(base), *_PREFACE])
        for kind, traffic in kinds.items():
            parts.append([kind, *_indented(_statements(base, kind, traffic))])
            parts += [_drives(traffic), _shares(traffic.mix), _indented(_assumptions(kind, traffic))]
    return "\n\n".join("\n".join(lines) for lines in parts)


def _bans(fleet: Fleet, zone: Zone) -> Iterator[str]:
    """Of the classes that the fleet has."""
    mixes = (*fleet.own_mixes(), *(() if fleet.file.default else fleet.shares.mixes.values()))
    names = sorted({name for mix in mixes for name in mix if zone.bans(name, fleet.load(name))})
    yield f"bans {len(names)} of the fleet's classes, with a compliance of {zone.compliance:.0%}"
    yield from _indented(names)


def is_json(target: Path) -> bool:
    if target != STANDARD_OUTPUT and target.suffix.lower() not in (".toml", ".json"):
        raise StreamsvcError(f"a fleet is written as TOML or JSON, so {target} must end in .toml or .json")
    return target.suffix.lower() == ".json"


def as_stated(file: FleetFile, target: Path) -> str:
    """A file that says the same, with the areas of its zones in it."""
    stated = file.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if is_json(target):
        return json.dumps(stated, indent=1) + "\n"
    texts = {key: value for key, value in stated.items() if isinstance(value, str)}
    tables = {"default": stated.pop("default")} if "default" in stated else {}
    for key in [key for key in stated if key not in texts]:
        tables |= {f"{key}.{_key(name)}": entries for name, entries in stated[key].items()}
    parts = [_pairs(texts), *([f"[{title}]", *_pairs(entries)] for title, entries in tables.items())]
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def _pairs(table: dict[str, Any]) -> list[str]:
    return [
        f"{_key(key)} = {{ {', '.join(_pairs(value))} }}"
        if isinstance(value, dict)
        else f"{_key(key)} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in table.items()
    ]


def _key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else _quoted(name)


def refuse_unless_it_has_shares(fleet: Fleet, name: object) -> None:
    if not fleet.base or fleet.file.default:
        raise StreamsvcError(f"{name} takes no shares from a base, so there are none to write out")
    if fleet.file.zones:
        raise StreamsvcError(
            f"{name} has zones, which would be lost; write out its base, and copy them there"
        )


def with_its_shares(fleet: Fleet, target: Path) -> str:
    """A file that needs no base."""
    as_text = _as_json if target.suffix.lower() == ".json" else _as_toml
    return as_text(fleet.base or NationalFleet(DEFAULT_NAME), fleet.file)


def _as_toml(fleet: NationalFleet, file: FleetFile) -> str:
    """The fleet's shares, or the file's own where it has any."""
    lines = _comments([
        _title(fleet),
        *_PREFACE,
        "",
        "Edit the shares, in any scale, and then the note, which a run repeats. To change an assumption",
        "instead, uncomment `base` and its table, and delete the [kinds] table of the same kind.",
        "",
        f'base = "{fleet.name}"',
    ])  # fmt: skip
    lines.append(f"note = {_quoted(_note(fleet, file))}")
    for name, mix in file.types.items():
        lines += ["", f"[types.{_quoted(name)}]", *_entries(mix)]
    for kind, mix in file.kinds.items():
        lines += ["", f"[kinds.{kind}]", "# given in your file", *_entries(mix)]
    for kind, traffic in fleet.traffic.items():
        if kind not in file.kinds:
            lines += ["", f"[kinds.{kind}]", *_comments(_statements(fleet, kind, traffic))]
            lines += [*_entries(traffic.mix), "", *_comments(_assumptions(kind, traffic))]
    return "\n".join(lines) + "\n"


def _as_json(fleet: NationalFleet, file: FleetFile) -> str:
    kinds = {kind: traffic.mix for kind, traffic in fleet.traffic.items()} | file.kinds
    types = {"types": file.types} if file.types else {}
    return json.dumps({"note": _note(fleet, file), **types, "kinds": kinds}, indent=1) + "\n"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # TOML has no escapes for surrogates


def _entries(mix: Mix) -> list[str]:
    return [f"{name if name in designs() else _quoted(name)} = {share}" for name, share in mix.items()]


def _title(fleet: NationalFleet) -> str:
    return f"{fleet.name}: {COUNTRIES[fleet.country]} in {fleet.year}, {fleet.certainty}"


def _note(fleet: NationalFleet, file: FleetFile) -> str:
    """It stays true when the shares are edited."""
    own = f", but for your own {', '.join(file.kinds)}" if file.kinds else ""
    origin = f"the fleet file began as {fleet.name} ({fleet.certainty}){own}, and may have been edited since"
    return "; ".join(filter(None, (origin, file.note)))[:LONGEST_NOTE]


def _statements(fleet: NationalFleet, kind: str, traffic: Traffic) -> list[str]:
    register = traffic.register
    urban = "; half are taken to be urban" if kind == "bus" else ""
    rows: list[tuple[str, str, str]] = [
        ("drives of the stock", register.stock_is, _DRIVES_FROM[register.stock_is] + urban),
        ("drives of new vehicles", register.sales_are, _DRIVES_FROM[register.sales_are]),
        ("ages", register.ages_are, _AGES_FROM[register.ages_are]),
    ]
    if fleet.year > register.year and register.ages_are != "assumed":
        rows.append((f"change since {register.year}", "projected", "by turnover, under the assumptions"))
    stages = "assumed" if register.ages_are == "assumed" else "estimated"
    rows += [
        ("Euro stages", stages, "from the ages, with the EU's dates"),
        ("distance by age and drive", "borrowed", _MILEAGE_FROM.get(kind, "by age from the US (MOVES5)")),
        ("sizes", "assumed", "no figures"),
    ]
    if traffic.assumed.full_hybrid_pct:
        rows.append(("full and mild hybrids", "assumed", "the registers do not tell them apart"))
    if traffic.changes:
        rows.append(("your assumptions", "given", ", ".join(sorted(traffic.changes))))
    if traffic.unused:
        unused = f"{', '.join(sorted(traffic.unused))}: a year with figures needs no turnover"
        rows.append(("your assumptions", "not used", unused))
    return [f"{what:26} {status:10} {source.format(year=register.year)}" for what, status, source in rows]


def _drives(traffic: Traffic) -> list[str]:
    used = [DRIVES.index(drive) for drive in traffic.assumed.mileage_by_drive]
    rows = [["", *traffic.assumed.mileage_by_drive]]
    for label, shares in (("% of the vehicles", traffic.vehicles), ("% of the distance", traffic.distance)):
        rows.append([label, *(f"{100 * share:.1f}" for share in shares.sum(axis=0)[used])])
    return list(aligned(rows))


def _shares(mix: Mix) -> list[str]:
    return list(aligned([[name, f"{100 * share / sum(mix.values()):.1f}"] for name, share in mix.items()]))


def _assumptions(kind: str, traffic: Traffic) -> Iterator[str]:
    """As TOML that a fleet file takes."""
    yield f"[assumptions.{kind}]"
    for key, value in traffic.assumed:
        if value != {}:
            yield f"{key} = {_toml(value)}  # {Assumptions.model_fields[key].description}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(inner)}" for key, inner in value.items()) + " }"
    return f"{value:g}"


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _comments(lines: Iterable[str]) -> list[str]:
    return [f"# {line}".rstrip() for line in lines]
