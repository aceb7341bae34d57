import pytest

import streamsvc
from streamsvc.pipeline import subtotals


def test_a_subtotal_beyond_64_bits_is_right(monkeypatch):
    """A finer count stands in for the 92,000 t of CO2 that it takes otherwise."""
    samples = {"time_s": range(600), "speed_m_s": 20}
    settings = {"vehicle_class": "car-petrol-euro4", "window_s": 600}
    (usual,) = streamsvc.windows(samples, **settings).to_pylist()
    original = subtotals.counts_per_unit
    monkeypatch.setattr(
        subtotals, "counts_per_unit", lambda name: 2e16 if name == "co2_g" else original(name)
    )
    (fine,) = streamsvc.windows(samples, **settings).to_pylist()
    assert usual["co2_g"] * 2e16 > 2**64
    assert fine == usual | {"co2_g": pytest.approx(usual["co2_g"], rel=1e-8)}
