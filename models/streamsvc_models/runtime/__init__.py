"""How models are compiled, and the records that they read and write."""
