"""What devices and the edge server both need."""
