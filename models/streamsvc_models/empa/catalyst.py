"""A three-way catalyst that stores oxygen. EMPA's own equations are not published; these are ours.

Lean exhaust fills the store and rich exhaust empties it. NOx passes when it is full, and CO and HC
when it is empty.
"""

from streamsvc_models.quantities import CO, FUEL, HC, NOX
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.records import CUT_OFF

AIR_PER_FUEL = 14.6  # by mass, at lambda 1
OXYGEN_IN_AIR = 0.23  # by mass
MANIFOLD_AIR_G_L_KPA = 0.0095  # air at 20 °C, filling 80 % of the cylinders
BALANCED = 0.5
BREAKTHROUGH_FROM = 0.3  # distance from balance at which conversion starts to fall; none is left at 0.5


@part
def _oxygen_g_s(vehicle: Record, state: Record) -> float:
    """What the exhaust brings beyond the needs of its fuel; negative when rich."""
    if state.engine_rpm == 0:
        return 0.0
    if state.mode == CUT_OFF:
        pumped_l_s = vehicle.displacement_l * state.engine_rpm / 120
        return OXYGEN_IN_AIR * MANIFOLD_AIR_G_L_KPA * max(state.manifold_kpa, 0.0) * pumped_l_s
    excess_air = vehicle.lambda_per_kpa_s * state.manifold_kpa_s
    excess_air -= vehicle.control_lambda * (state.oxygen_share - BALANCED) / BALANCED
    return OXYGEN_IN_AIR * AIR_PER_FUEL * state.rates[FUEL] * excess_air


@part
def _converting(imbalance: float) -> float:
    return min((BALANCED - imbalance) / (BALANCED - BREAKTHROUGH_FROM), 1.0)


@part
def convert(vehicle: Record, state: Record, duration_s: float) -> None:
    """Advance the store, and turn the state's engine-out rates into those behind the catalyst."""
    share = state.oxygen_share + _oxygen_g_s(vehicle, state) * duration_s / vehicle.oxygen_capacity_g
    state.oxygen_share = BALANCED if duration_s == 0 else min(max(share, 0.0), 1.0)
    imbalance = state.oxygen_share - BALANCED
    state.rates[NOX] *= 1 - vehicle.conversion[NOX] * _converting(imbalance)
    state.rates[CO] *= 1 - vehicle.conversion[CO] * _converting(-imbalance)
    state.rates[HC] *= 1 - vehicle.conversion[HC] * _converting(-imbalance)
