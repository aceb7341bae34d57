"""`streamsvc air`."""

import re
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

from pydantic import ValidationError
from typer import Argument, Option

from streamsvc.cli import console, startup
from streamsvc.cli.options import DEFAULT_STORE, StoreFolder, option, output_option
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import refuse_overwriting
from streamsvc_models.errors import causes

_ROWS = "A file of window rows, a study's hourly table, or a stored run."
_BACKGROUND = (
    "A table by the hour, or annual means in µg/m³ such as no2=18,o3=50,pm10=14. Needed for a verdict."
)
_START = "The date and time at 0 s of a simulation's clock, in local standard time: 2024-03-12T07:00."
_REPEAT = "Repeat a whole day or week over all the weather. Anything shorter is held, and gets no verdict."


@dataclass
class _Keys:
    """Those of `AirRequest`."""

    weather: Annotated[Path, option("--weather", "FILE", "A table by the hour, or AERMET's .sfc.")]
    receptors: Annotated[Path | None, option("--receptors", "FILE", "A table of named points.")] = None
    grid_m: Annotated[float | None, option("--grid", "METRES", "Points this far apart.")] = None
    canyons: Annotated[Path | None, option("--canyons", "FILE", "Streets between buildings.")] = None
    background: Annotated[str | None, option("--background", "FILE_OR_MEANS", _BACKGROUND)] = None
    export: Annotated[str | None, option("--export", "LIST", "Input files for aermod, gral or both.")] = None
    export_pollutants: Annotated[
        str | None, option("--export-pollutants", "LIST", "Of nox, no2, pm10 and pm25. Default: nox.")
    ] = None
    hourly_format: Annotated[
        str | None, option("--hourly-format", "FORMAT", "csv, csv.gz or parquet. Default: csv.")
    ] = None
    lat_deg: Annotated[float | None, option("--lat", "DEGREES", "Default: the weather's or network's.")] = (
        None
    )
    lon_deg: Annotated[float | None, option("--lon", "DEGREES", "The same.")] = None
    utc_offset_h: Annotated[float | None, option("--utc-offset", "HOURS", "Of local standard time.")] = None
    stamps: Annotated[
        str | None, option("--stamps", "begin|end", "Which end of its hour a row's time is.")
    ] = None
    wind_unit: Annotated[str | None, option("--wind-unit", "UNIT", "If its column does not say.")] = None
    wind_height_m: Annotated[float | None, option("--wind-height", "METRES", "Of the wind's mast.")] = None
    z0_m: Annotated[float | None, option("--z0", "METRES", "The roughness length.")] = None
    road_width_m: Annotated[float | None, option("--road-width", "METRES", "Default: from the lanes.")] = None
    release_height_m: Annotated[float | None, option("--release-height", "METRES", "Of the exhaust.")] = None
    initial_sigma_z_m: Annotated[
        float | None, option("--initial-sigma-z", "METRES", "The exhaust's first vertical spread.")
    ] = None


def air(
    rows: Annotated[str, Argument(metavar="ROWS", help=_ROWS)],
    output: Annotated[Path, output_option("For the tables, the layers and the report.", "DIR")],
    keys: _Keys,
    network: Annotated[Path | None, option("--network", "FILE", "Default: a stored run's own.")] = None,
    start: Annotated[str | None, option("--start", "TIME", _START)] = None,
    repeat: Annotated[bool, Option("--repeat", help=_REPEAT)] = False,
    data: StoreFolder = DEFAULT_STORE,
) -> None:
    from streamsvc.analysis.air import outputs
    from streamsvc.analysis.air.emissions import stated_start
    from streamsvc.analysis.air.request import AirRequest
    from streamsvc.analysis.air.rows import assess_rows, start_of
    from streamsvc.analysis.air.text import summary
    from streamsvc.analysis.compare.sources import open_source

    given = {key: value for key, value in asdict(keys).items() if value is not None}
    if keys.background:
        given["background"] = _background(keys.background)
    try:
        request = AirRequest.model_validate(given)
    except ValidationError as error:
        raise StreamsvcError(re.sub(r"(^|; )(\w+)[.\w]*:", _as_flag, causes(error))) from error
    if output.exists() and not output.is_dir():
        raise StreamsvcError(f"{output} is no folder; -o names one for all the results")
    refuse_overwriting(outputs.paths(request, output), [rows, network, *request.files.values()])
    moment = start_of(start) if start else None
    startup.prepare_kernels()
    with ExitStack() as stack:
        source = open_source(rows, data, stack)
        stated = stated_start(Path(rows)) if Path(rows).is_file() else None
        found = assess_rows(
            source, request, network=network, start=moment, stated_start=stated, repeat=repeat
        )
    written = outputs.write({"": found}, output)
    if written:
        console.say(f"Wrote {', '.join(path.relative_to(output).as_posix() for path in written)} in {output}")
    print(console.printable(summary({"": found})))
    if not written:
        raise StreamsvcError("nothing could be exported; see the notes")


def _as_flag(cause: re.Match[str]) -> str:
    return f"{cause[1]}--{re.sub('_(m|h|deg)$', '', cause[2]).replace('_', '-')}:"


def _background(text: str) -> Path | dict[str, float]:
    if "=" not in text or Path(text).is_file():
        return Path(text)
    means: dict[str, float] = {}
    for part in text.split(","):
        name, _, value = (each.strip() for each in part.lower().partition("="))
        if not re.fullmatch(r"\d+\.?\d*|\.\d+", value) or name.replace(".", "") in means:
            raise StreamsvcError(
                f"--background: cannot use {part!r}; give each mean once, in µg/m³ and with a decimal point, "
                "as in no2=18.5,o3=50"
            )
        means[name.replace(".", "")] = float(value)
    return means
