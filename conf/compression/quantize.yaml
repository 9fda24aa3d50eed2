# Each tensor's update is rounded at random to a few levels (Alistarh et al. 2017).
name: quantize
bits: 4  # for each weight, from 2 to 16
