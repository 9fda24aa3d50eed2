"""The schema of the settings, and how Hydra composes them from files and overrides."""
