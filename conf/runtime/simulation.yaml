# Flower's simulation runtime on Ray. It needs the simulation extra.
name: simulation
ray_address: null  # HOST:PORT of a running Ray cluster; null starts Ray on this machine
host: null         # with a cluster: this machine's address, where its workers reach the side channel
