"""The files around a calibration: logs and engine maps in, a report out."""
