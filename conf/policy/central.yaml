# Devices send samples up to their caps and train nothing. The edge trains.
_target_: mecfl.server.policies.central.Central
samples: 4000  # that the edge trains on in a round
