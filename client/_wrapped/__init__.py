"""The node's side of somebody's own Flower app: `energy_mod` and `offload`."""
