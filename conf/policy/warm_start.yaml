# The edge trains once, on all the samples that may leave. Then the devices go on alone.
_target_: mecfl.server.policies.warm_start.WarmStart
edge_lr: ${by_hardware:1.0,3.4,1.5}  # the edge's rate, as a factor on train.lr
opening_passes: ${by_hardware:6,4,3}  # over its samples
