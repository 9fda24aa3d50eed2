# Each device keeps its gain.
name: static
