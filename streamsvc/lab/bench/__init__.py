"""The test bench: what joins instruments and logs to the regulations' formulas, and reports the result."""
