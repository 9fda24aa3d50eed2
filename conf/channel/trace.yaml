# Gains from signal logs with a time and an RSRP column, one timestamp a round.
name: trace
path: null           # a log, or a folder of them
reference_dbm: 15.2  # the reference signal's power; the gain is RSRP minus this
column: null         # the column with RSRP in dBm; null finds it by its name
