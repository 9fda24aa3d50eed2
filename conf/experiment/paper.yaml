# @package _global_
# The paper's 50 devices on all of MNIST.
defaults:
  - override /cell: paper
  - override /data: mnist
