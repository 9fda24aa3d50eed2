# Equal shares and given decisions, as in the paper's sweeps.
_target_: mecfl.server.policies.fixed.Fixed
delta: 0.2
gamma: 0.7  # null: as fast as the budget allows
