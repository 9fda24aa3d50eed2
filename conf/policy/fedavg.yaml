# The paper's baseline: nothing is offloaded.
_target_: mecfl.server.policies.fedavg.FedAvg
