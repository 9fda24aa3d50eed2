# @package _global_
# Oort (Lai et al. 2021): FedYogi on devices with high losses that are not slow.
defaults:
  - override /selection: oort
  - override /policy: optimal
  - override /compression: none
  - override /aggregation: yogi

offload:
  max_exposure: 0  # so `optimal` gives the best allocation with no offloading
train:
  steps: 2
  batch_size: 8
  lr: 0.1
aggregation:
  lr_decay: 0.1
  ema: 0.5

search:  # for `mecfl compare`: a list of choices, or a range that is drawn on a log scale
  train.lr: {low: 0.03, high: 3}
  train.steps: [1, 2, 4, 8]
  aggregation.lr: {low: 0.01, high: 0.3}
  train.lr_decay: [1, 0.99, 0.95]
  aggregation.lr_decay: [0, 0.03, 0.1, 0.3]
  aggregation.ema: [0, 0.5, 0.7, 0.9]
  selection.count: [10, 20, 40]
