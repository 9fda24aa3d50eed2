# @package _global_
# Your own data at data.path, on the demo's ten devices, with learning settings that suit most data.
defaults:
  - override /cell: demo
  - override /data: auto

rounds: 40
cell:
  samples: null
edge:
  cpu_hz: 3.2e9
train:
  loss: cross_entropy
  lr: 0.3
  epochs: 5
