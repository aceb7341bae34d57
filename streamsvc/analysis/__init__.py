"""Whole runs and what is made of them: comparisons, cross-checks and reports."""
