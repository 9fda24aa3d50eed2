"""Who is in the run, their keys, and the checks on their replies."""
