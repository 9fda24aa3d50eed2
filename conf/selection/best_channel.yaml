# The devices with the highest rate in this round.
_target_: mecfl.server.selection.best_channel.BestChannel
count: 10
