# The devices take turns, in name order.
_target_: mecfl.server.selection.round_robin.RoundRobin
count: 10
