# @package _global_
# `boards`, with Pi 4s and Pi 5s in turn, each of which is slow in one round of five.
defaults:
  - boards

cell:
  hardware: [pi4, pi5]
straggle:
  probability: 0.2
  slowdown: 3
