# The policy of `method=hybrid`. It chooses how the edge helps from what each way would cost.
_target_: mecfl.server.policies.hybrid.Hybrid
edge_lr: ${by_hardware:1.0,2.4,1.5}       # the edge's rate, as a factor on train.lr
opens: if_it_pays                         # or if_it_fits, or never
opening_rounds: 4                         # the opening may last as long as this many usual rounds
opening_passes: ${by_hardware:6,4,3}      # over its samples in round 1
closing_passes: 1                         # after the first aggregation
closing_lr: ${by_hardware:0.1,0.25,0.1}   # its rate in those, as a factor on edge_lr
fade: 0.9                                 # each round has this share of the closing passes of the one before
few_weight: 0.4                           # of the edge's change at first, where few devices share
