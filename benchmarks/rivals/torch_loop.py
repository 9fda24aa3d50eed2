"""FedAvg as a plain loop."""

import copy

import job
import torch

torch.set_num_threads(1)  # faster than two, for a model this small
model = torch.nn.Linear(784, 10)
for _ in range(job.ROUNDS):
    copies = [copy.deepcopy(model) for _ in range(job.DEVICES)]
    for device, own in enumerate(copies):
        job.train(own, device)
    states = [own.state_dict() for own in copies]
    model.load_state_dict({key: torch.stack([s[key] for s in states]).mean(0) for key in states[0]})
    job.evaluate(model)
