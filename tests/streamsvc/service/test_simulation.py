"""`SIMULATION_SEEDS=0:100 pytest` runs more seeds, and `SIMULATION_SEEDS=17:18` replays one."""

import os

import pytest

from streamsvc.results.totals import DATA_TIMES
from tests.streamsvc.service.harness import expected
from tests.streamsvc.service.simulation import START_S, simulated
from tests.vehicles import plain_car

SEEDS = range(*map(int, os.environ.get("SIMULATION_SEEDS", "0:1").split(":")))


def of(devices, rows):
    """A stray widens the time that the run covers, and nothing else."""
    names = {device.name for device in devices}
    own = [{key: row[key] for key in row if key not in DATA_TIMES} for row in rows if row["segment"] in names]
    return sorted(own, key=lambda row: (row["segment"], row["begin_s"]))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_no_fault_and_no_other_source_changes_a_sources_results(tmp_path, seed):
    with simulated(tmp_path, seed) as (world, pause):
        status = world.service.processor.store.run("fleet").status
        assert status.clock_s == START_S + world.duration_s - 1
        assert status.closed_until_s == status.clock_s - 40  # the skewed clock is waited for
        assert {each.name for each in status.sources if each.astray} == {"ahead", "from zero", "behind"}
        pause()
        world.restart()
        assert world.disk.failures
        assert not any(device.unsent for device in world.devices)
        assert not world.service.kept_messages

        stored = world.stored("fleet") + world.stored("second")
        world.write_files(plain_car())
        for device in world.healthy + world.shifted:
            undisturbed = expected(device.samples, fleet=tmp_path / "fleet.toml", every_s=20)
            assert of([device], stored) == of([device], undisturbed)
        for device in world.late:  # each window is counted thrice, and each end of a late trip costs a step
            seconds = (
                sum(row["vehicle_s"] for row in of([device], stored) if row["begin_s"] < START_S + 9999) / 3
            )
            assert seconds == len(device.samples) - (3 if device.name == "BackFiller" else 2)
        assert of(world.devices, world.windows.values()) == of(world.devices, stored)
        totals = world.service.processor.store.run("fleet").status.totals.by_quantity
        assert 3 * totals["co2_g"] == pytest.approx(
            sum(row["co2_g"] for row in world.stored("fleet")), rel=1e-9
        )
