"""Experiments that take many runs, and their figures."""
