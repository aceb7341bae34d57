"""An invented petrol car with simple maps, for tests that must not depend on the fitted classes."""

import numpy as np

from streamsvc_models.vehicle.file import Vehicle

SPEEDS, POWERS = [0, 0.25, 0.5, 1, 1.2], [-0.3, -0.1, 0, 0.1, 0.4, 1]


def plain_car(**changes):
    speed, power = np.meshgrid(SPEEDS, POWERS, indexing="ij")
    fuel = np.maximum(0, 205 * (power + 0.025 + 0.12 * speed + 0.1 * speed**2))
    maps = {"fuel": fuel, "nox": fuel * (0.001 + 0.002 * power), "co": fuel * 0.01, "hc": fuel * 0.0005}
    fields = {
        "name": "plain-car",
        "category": "car",
        "fuel": "petrol",
        "body": {
            "mass_kg": 1300,
            "wheels_equivalent_kg": 40,
            "drag_area_m2": 0.68,
            "rolling_resistance": [0.009, 5e-5],
            "wheel_diameter_m": 0.63,
        },
        "auxiliary_kw": 0.4,
        "engine": {
            "rated_power_kw": 80,
            "rated_rpm": 5500,
            "idle_rpm": 750,
            "displacement_l": 1.6,
            "inertia_kg_m2": 0.2,
            "full_load": {"x": [0, 0.5, 1, 1.2], "y": [0.1, 0.65, 1, 0.9]},
            "drag": {"x": [0, 0.5, 1], "y": [-0.025, -0.11, -0.245]},
        },
        "driveline": {"axle_ratio": 3.9, "gear_ratios": [3.6, 2.0, 1.35, 1.0, 0.8], "loss_factor": 0.3},
        "maps": {
            "speed_norm": SPEEDS,
            "power_norm": POWERS,
            "g_h_per_kw": {name: values.tolist() for name, values in maps.items()},
        },
        "no2_share": 0.03,
    }
    return Vehicle.model_validate(fields | changes)


def with_section(vehicle, **sections):
    """The vehicle with other values for some fields of its sections, validated again."""
    fields = vehicle.model_dump()
    return Vehicle.model_validate(fields | {name: fields[name] | values for name, values in sections.items()})


def town_speeds(seconds, seed=0, top_m_s=30, accel_m_s2=1.5):
    """Stop-and-go driving at 1 Hz, from standstill."""
    random, speeds = np.random.default_rng(seed), [0.0]
    while len(speeds) < seconds:
        wanted = random.choice([0, 0.25, 0.45, 0.7, 1]) * top_m_s
        for _ in range(random.integers(15, 60)):
            most = accel_m_s2 * min(1, 0.35 * top_m_s / max(speeds[-1], 1))
            change = np.clip(0.3 * (wanted - speeds[-1]) + random.normal(0, 0.15), -1.8, most)
            speeds.append(0.0 if wanted == 0 and speeds[-1] < 1 else max(speeds[-1] + change, 0))
    return np.array(speeds[:seconds])
