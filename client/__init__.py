"""The device: what it decides, which samples leave it, and how they travel."""
