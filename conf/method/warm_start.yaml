# @package _global_
# The edge trains once on a few of the samples, and `fedadam_quantized` goes on from its model.
# ${by_hardware:A,B,C} is A without cell.hardware. With it, it is B, or C for a deep model.
defaults:
  - override /selection: all
  - override /policy: warm_start
  - override /compression: compact
  - override /aggregation: adam

stop:
  epsilon: null  # one short round with little change does not mean that learning is over
offload:
  max_exposure: 0.05
edge:
  batch_size: ${by_hardware:null,64,16}
train:
  loss: cross_entropy
  steps: ${by_hardware:2,8,4}
  epochs: 1
  batch_size: ${by_hardware:8,128,16}
  lr: ${by_hardware:0.5,0.35,0.1}
  lr_decay: 1
aggregation:
  lr: ${by_hardware:0.015,0.015,0.008}
  beta1: 0.6
  lr_decay: 0.02
  ema: ${by_hardware:0.6,0.3}

search:  # for `mecfl compare`: a list of choices, or a range that is drawn on a log scale
  train.lr: {low: 0.03, high: 5}
  train.steps: [1, 2, 4, 8, 16, 32]
  train.batch_size: [4, 8, 16, 32, 64, 128, 256, 512]
  aggregation.lr: {low: 0.005, high: 0.3}
  aggregation.beta1: [0.3, 0.45, 0.6, 0.75, 0.9]
  aggregation.lr_decay: [0, 0.005, 0.02, 0.06, 0.2, 0.6]
  aggregation.ema: [0, 0.3, 0.6, 0.75, 0.9]
  compression.bits: [2, 3, 4, 6, 8]
  policy.edge_lr: {low: 0.1, high: 10}
  policy.opening_passes: [1.5, 3, 4, 6, 8, 12, 18]
  compression.download_bits: [2, 3, 4, 6, null]
