# No Flower runtime: the server calls the devices directly.
name: inprocess
workers: null  # processes that share the devices; null is one for each core, if the cell is large
