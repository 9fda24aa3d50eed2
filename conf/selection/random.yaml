# A uniform draw in each round (McMahan et al. 2017).
_target_: mecfl.server.selection.random.Random
count: 10
