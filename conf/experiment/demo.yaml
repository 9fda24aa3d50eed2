# @package _global_
# Ten devices on the bundled digits, with a fifth of the paper's band and edge CPU.
defaults:
  - override /cell: demo
  - override /data: digits

rounds: 20
edge:
  cpu_hz: 3.2e9
