"""A baseline and its variants over the same seeds, from one file."""
