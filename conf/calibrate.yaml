# The settings of `mecfl calibrate`. Choose the model and the data as for a run.
defaults:
  - _self_
  - data: digits
  - model: logistic

out: profile.json
seconds: 3        # for each of the idle and the busy measurement
meter: null       # ina, pmic, rapl, battery or none; null takes the first that works
busy_w: 5         # assumed draw above idle while training, if there is no meter
tx_power_w: 0.2   # assumed draw of the radio while it sends
sysfs: /sys

train:
  lr: 0.01
  batch_size: 32
  epochs: 1
  loss: squared_error

data:
  root: null
  path: null        # your own data. Its reader follows from the path
  label: null       # of a table: as in data/auto.yaml, which has further settings for data=auto
  ignore: []

model:
  _target_: null
