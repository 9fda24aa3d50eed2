# @package _global_
# Your own data at data.path, on the demo's ten devices, with learning settings that suit most data.
defaults:
  - override /cell: demo
  - override /data: auto
  - override /aggregation: momentum

rounds: 40
stop:
  epsilon: null
cell:
  samples: null
edge:
  cpu_hz: 3.2e9
data:
  centre: true
train:
  loss: cross_entropy
  lr: 0.4
  lr_decay: 0.97
  epochs: 2
