# Sorted by label and cut into shards, so that each device sees few classes.
name: shards
shards: 2  # for each device
