"""Data sets: where they come from, their cache, and their division among devices."""
