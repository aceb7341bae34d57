"""What a scenario changes against a baseline."""
