# The settings of `mecfl calibrate`. The profile serves every model. The model and the data, which
# are chosen as for a run, only check it.
defaults:
  - _self_
  - data: digits
  - model: logistic

out: profile.json
name: null        # of the profile; null is the file's
seconds: 10       # for each of the idle and the busy measurement
meter: null       # ina, pmic, rapl, battery or none; null takes the first that works
threads: null     # that a device with this profile trains on; null is all cores
# If there is no meter. null is the catalogue's for a Raspberry Pi 4 or 5, or else 5 W and 3 W.
busy_w: null      # the draw above idle while training
idle_w: null      # the draw at rest
exponent: 1.7     # assumed: the draw while training is proportional to the clock to this power
round_s: 0.02     # assumed time for handling a round's messages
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
  task: null        # classification or regression; null judges from the labels

model:
  _target_: null
