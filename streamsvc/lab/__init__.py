"""The laboratory: test benches, and the files around a calibration."""
