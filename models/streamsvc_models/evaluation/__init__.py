"""Driving classes with their models: the way in for everything outside them."""
