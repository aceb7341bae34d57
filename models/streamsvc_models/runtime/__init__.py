"""How models are compiled, packed into records and stepped."""
