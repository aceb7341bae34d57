"""Sending samples to a running service."""
