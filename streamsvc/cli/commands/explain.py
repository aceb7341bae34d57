"""`streamsvc explain`."""

from dataclasses import dataclass
from typing import Annotated

from typer import Argument

from streamsvc.cli import console, startup
from streamsvc.cli.options import SettingFlags, option
from streamsvc.errors import StreamsvcError
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options


@dataclass
class Moment:
    speed_km_h: Annotated[float | None, option("--speed-km-h", "KM_H", "Instead of an INPUT.")] = None
    accel_m_s2: Annotated[float, option("--accel-m-s2", "M_S2", "With --speed-km-h. Default: 0.")] = 0
    grade_pct: Annotated[float, option("--grade-pct", "PERCENT", "With --speed-km-h. Default: 0.")] = 0


def explain(
    moment: Moment,
    flags: SettingFlags,
    reading: Options,
    source: Annotated[
        str | None, Argument(metavar="[INPUT]", help="As for `run`.", show_default=False)
    ] = None,
    time_s: Annotated[float | None, option("--time", "SECONDS", "The sample's time_s in the INPUT.")] = None,
    vehicle: Annotated[
        str | None, option("--vehicle", "ID", "Its vehicle, if the INPUT has several.")
    ] = None,
) -> None:
    from streamsvc.analysis.explanation import explain_moment, explanation_text, history_until
    from streamsvc_drivers.registry import open_driver

    startup.prepare_kernels()
    settings = Settings.of(flags)
    if source is not None and time_s is not None and moment == Moment():
        history = history_until(open_driver(source, reading), settings, time_s, vehicle)
        text = explanation_text(history, settings, name_sample=True)
    elif source is None and time_s is None and moment.speed_km_h is not None:
        text = explain_moment(vars(moment), settings)
    else:
        raise StreamsvcError("give either an INPUT with --time, or --speed-km-h")
    print(console.printable(text))
