"""Accounting for time and energy, and writing it to the run folder and the console."""
