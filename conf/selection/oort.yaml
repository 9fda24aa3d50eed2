# Devices with high losses that are not slow (Lai et al. 2021).
_target_: mecfl.server.selection.oort.Oort
count: 10
percentile: 30  # of the devices' times, which is the preferred time at first
