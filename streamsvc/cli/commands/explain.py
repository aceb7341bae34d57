"""`streamsvc explain`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from streamsvc.cli import console, startup
from streamsvc.cli.model_options import ModelOptions
from streamsvc.cli.options import option, with_groups
from streamsvc.cli.reading_options import ReadingOptions
from streamsvc.errors import StreamsvcError

if TYPE_CHECKING:
    from streamsvc_drivers.driver import Driver

HELD_S = 60


@dataclass
class Moment:
    speed_km_h: Annotated[float | None, option("--speed-km-h", "KM_H", "Instead of an INPUT.")] = None
    accel_m_s2: Annotated[float, option("--accel-m-s2", "M_S2", "With --speed-km-h. Default: 0.")] = 0
    grade_pct: Annotated[float, option("--grade-pct", "PERCENT", "With --speed-km-h. Default: 0.")] = 0

    def held(self) -> "Driver":
        """The same demand for long enough that no transient is left."""
        from streamsvc_drivers.memory import InMemory

        return InMemory({"time_s": list(range(HELD_S + 1)), **vars(self)})


@with_groups
def explain(
    moment: Moment,
    model: ModelOptions,
    reading: ReadingOptions,
    source: Annotated[
        str | None, Argument(metavar="[INPUT]", help="As for `run`.", show_default=False)
    ] = None,
    time_s: Annotated[float | None, option("--time", "SECONDS", "The sample's time_s in the INPUT.")] = None,
    vehicle: Annotated[
        str | None, option("--vehicle", "ID", "Its vehicle, if the INPUT has several.")
    ] = None,
    mass_kg: Annotated[float | None, option("--mass-kg", "KG", "Mass of the vehicle, with its load.")] = None,
    power_kw: Annotated[float | None, option("--power-kw", "KW", "Its rated power.")] = None,
) -> None:
    """Show how one sample comes by its rates: powers, gear, operating point, map and corrections."""
    from streamsvc.analysis.history import history_until
    from streamsvc.cli.explanation import explanation_text
    from streamsvc.settings import Settings

    if source is not None and time_s is not None and moment == Moment():
        driver = reading.open(source)
    elif source is None and time_s is None and moment.speed_km_h is not None:
        driver, time_s = moment.held(), HELD_S
    else:
        raise StreamsvcError("give either an INPUT with --time, or --speed-km-h")
    startup.prepare_kernels()
    settings = Settings.of(vars(model), {"mass_kg": mass_kg, "power_kw": power_kw})
    history = history_until(driver, settings, time_s, vehicle)
    print(console.printable(explanation_text(history, settings, name_sample=source is not None)))
