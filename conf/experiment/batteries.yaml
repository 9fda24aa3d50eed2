# @package _global_
# `boards` on LTE-M, with batteries that run out early. Compare with compare.objective=score.
defaults:
  - boards

cell:
  link: lte_m
  battery_j: [30, 60]
cost:
  idle: false
