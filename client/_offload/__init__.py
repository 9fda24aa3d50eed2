"""Where samples leave a device: which ones go, the record of them, and the uplink."""
