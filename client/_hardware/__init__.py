"""A real machine: its clock, its energy meters, and what it has measured of itself."""
