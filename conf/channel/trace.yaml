# Gains from signal logs with Timestamp and RSRP columns, one timestamp a round.
name: trace
path: null           # a log, or a folder of them
reference_dbm: 15.2  # the reference signal's power; the gain is RSRP minus this
