"""Small compiled functions that every model composes."""
