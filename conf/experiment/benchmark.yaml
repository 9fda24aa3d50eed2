# @package _global_
# The paper's cell with two classes on each device, and with no cost left free. Compare methods here.
defaults:
  - override /cell: paper
  - override /data: mnist
  - override /partition: shards

stop:
  epsilon: null
train:
  loss: cross_entropy
data:
  centre: true
cost:
  latency_s: 0.05
  downlink: true
  work_follows_model: true
