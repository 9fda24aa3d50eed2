_target_: energy_queue.EnergyQueue
allowance_j: 20
urgency: 300
