# The settings of `mecfl device`: what only a device's owner decides.
defaults:
  - _self_
  - data: digits    # any public set stands for "a share of the one that the server names"
  - model: logistic # a run takes the server's model, unless that is a _target_
  - local: sgd      # likewise the server's local rule, unless that is a user's own

join: null          # the file that `mecfl invite` wrote
once: false         # true exits after one run, with that run's status
out: null           # a folder for the trained model, the receipts and the list of what has left
install: always     # or better, which keeps the model in `out` if the new one is clearly worse
disclose: false     # true may tell the server a description of your data, and the model's scores on it

# null takes the value from the server's cell. A value that is set here is one that no script can raise.
cpu_ghz: null
budget_j: null      # for each round
battery_j: null     # for each run. If the row has one too, the smaller holds

profile: null       # from `mecfl calibrate`, or pi4, pi5 or laptop: plan from measurements instead
threads: null       # that it trains on; null is its profile's, or else 1
cpufreq: false      # true lets a device with a profile lower the clock of the whole machine
reserve: null       # on battery, sit out below this share of a full charge
sysfs: /sys

offload:
  max_exposure: null  # the share of samples that may ever leave. null: none of your own, all of a public set
  allow: null         # the column, array or pattern of image paths that marks the samples which may leave

privacy:              # differential privacy, whatever the server asks for
  epsilon: null       # for each run. If the server has one too, the lower holds
  total_epsilon: null # for all runs together; null is epsilon
  delta: null         # null is 1e-5, or the server's if that is lower
  clip: null          # the largest norm of one sample's gradient; null is the server's

data:
  root: null        # torchvision's folder; null is mecfl's cache
  path: null        # your own data. Its reader follows from the path
  label: null       # of a table: as in data/auto.yaml, which has further settings for data=auto
  ignore: []
  missing: []       # codes for a gap, beside the server's
  group: null       # the column that tells recordings apart; null is the server's
  split: null       # how a test set is held out, if the run tests on devices; null is the server's way
  # A run takes these from its server. If you set one, the server's must be the same.
  task: null
  window: null
  stride: null
  horizon: null

model:
  _target_: null    # module.Class of your own nn.Module

train:
  loss: null        # module.function of your own loss, if the run uses one
