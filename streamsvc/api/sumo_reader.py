"""A running SUMO's step, for a `Stepper`."""

from streamsvc.api.boundary import public
from streamsvc.errors import SourceError
from streamsvc_drivers.simulators.sumo_traci import TraciSteps


class SumoReader:
    """Reads all vehicles of a SUMO that you control, for `Stepper.step`.

    The stepper then has the scenario's network and vehicle types, and counts parking, stops and teleports as
    `streamsvc run` does. Your own subscriptions stay as they are, and `load` and `loadState` may be used.

    Parameters
    ----------
    sumo : module or connection
        `traci`, `libsumo`, or a connection from `traci.getConnection`.

    References
    ----------
    docs/guides/control-loop.md

    Examples
    --------
    >>> import pathlib, subprocess, streamsvc, traci
    >>> _ = subprocess.run(["netgenerate", "--grid", "--grid.number=2", "-o=net.xml"], capture_output=True)
    >>> trip = '<trip id="car" depart="0" from="A0B0" to="B0B1"/>'
    >>> _ = pathlib.Path("trips.xml").write_text(f"<routes>{trip}</routes>")
    >>> print("starting"); traci.start(["sumo", "-n", "net.xml", "-r", "trips.xml", "--no-step-log"])
    starting...
    >>> stepper, reader = streamsvc.Stepper(), streamsvc.SumoReader(traci)
    >>> while traci.simulation.getMinExpectedNumber():
    ...     _ = traci.simulationStep()
    ...     now = stepper.step(reader.read())
    >>> traci.close()
    >>> stepper.totals("segment")["segment"].to_pylist()
    [':B0_1', 'A0B0', 'B0B1']
    """

    @public()
    def __init__(self, sumo: object) -> None:
        if not (hasattr(sumo, "simulation") and hasattr(sumo, "vehicle")):
            raise SourceError(
                f"expected the module traci or libsumo, or traci.getConnection(), not {type(sumo).__name__}"
            )
        self._steps = TraciSteps(sumo)

    @public()
    def read(self) -> dict[str, object]:
        """The vehicles after the latest `simulationStep`. Call it after every one.

        Returns
        -------
        dict
            Sample columns: `time_s`, `vehicle`, `type`, `speed_m_s`, `lane` and `position_m`, and where they
            matter `grade_pct` and `ignition`. Time and decimals are those of SUMO's own outputs, so `time_s`
            is one step behind `simulation.getTime()`.
        """
        return self._steps.read()
