"""From the simulated periods to each hour of a year."""
