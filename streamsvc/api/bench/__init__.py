"""The code behind `streamsvc.testbench`."""
