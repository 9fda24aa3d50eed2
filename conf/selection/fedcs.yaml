# As many devices as fit a deadline (Nishio and Yonetani 2019).
_target_: mecfl.server.selection.fedcs.FedCS
deadline_s: 6  # for the whole round
count: null    # the most to take; null is no limit
