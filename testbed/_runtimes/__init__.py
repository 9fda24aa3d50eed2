"""Where the two apps run: in this process, in Flower's simulation, or on a network."""
