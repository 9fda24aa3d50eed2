# The least energy, summed over the devices, that ends each round by a deadline.
_target_: mecfl.server.policies.least_energy.LeastEnergy
deadline_s: 10  # for the whole round, with its latency and download
