# Every setting and its default. The groups below add their own keys. The experiment
# overrides them, a method overrides the experiment, and the command line overrides all.
defaults:
  - _self_
  - selection: all
  - policy: paper
  - local: sgd
  - compression: none
  - aggregation: mean
  - cell: paper
  - channel: static
  - data: mnist
  - partition: iid
  - model: logistic
  - runtime: inprocess
  - experiment: demo
  - method: null

seed: 0
rounds: 50      # the most to run
out: null       # the run folder; null makes a new one under runs/
resume: null    # a run folder to continue
report: true    # false skips report.html
pace: false     # true makes transfers and training last as long as the model says
catalogue: 2    # the edition of the processors' and links' constants; 1 has them before their corrections

stop:
  epsilon: 0.001  # stop when test loss and round time both move no more than this; null never stops
  accuracy: null  # stop once the test accuracy (r2 for regression), from 0 to 1, has been this high for three rounds
  time_s: null    # stop after this much modelled time

evaluate:
  "on": null      # server or devices; null is the server, unless it has no data
  every: 1        # rounds from one test to the next; the last round is always tested

train:
  lr: 0.3
  batch_size: 32
  epochs: 1
  steps: null     # batches a round on each device, in place of epochs
  optimizer: sgd  # or adam; either starts afresh in each round
  momentum: 0
  weight_decay: 0
  lr_decay: 1     # the rate in round t is lr x lr_decay^(t-1)
  prox_mu: 0      # FedProx's pull towards the global model
  loss: squared_error  # on the softmax, as in the paper; cross_entropy; or your module.function
  class_weights: null  # balanced weighs each class by the inverse of its share
  steps_follow_gamma: false  # true, unlike the paper: a device trains on the share gamma of what it keeps
  init_from: null  # a run folder or a state_dict file, whose weights the run starts from

compression:
  download_bits: null  # the server sends changes of the model with this many bits for each weight

privacy:          # differential privacy for each sample, by DP-SGD on each device
  epsilon: null   # over the whole run; null adds no noise
  delta: 1e-5
  clip: 1         # the largest norm of one sample's gradient
  rounds: null    # that the noise is chosen for; null is `rounds` when the run starts

cell:
  devices: 50
  bandwidth_hz: 20e6
  samples: 1200           # the most that a device gets; null is no limit
  # A number, or [low, high] for a uniform draw.
  cpu_ghz: [1.2, 1.5]
  budget_j: [45, 60]      # for each round
  battery_j: null         # for the whole run; null never runs out
  distance_m: [35, 500]   # uniform over the ring's area
  shadowing_db: 0         # deviation of a normal draw that is added to the path loss
  gain_db: null           # replaces distance_m and shadowing_db
  rows: null              # one entry a device instead of draws: see cell/listed.yaml
  file: null              # the same as a table; it comes before rows
  profile: null           # from `mecfl calibrate`: the devices get that machine's constants
  hardware: null          # pi4, pi5, laptop or a profile's path; a list is dealt out in turn
  link: null              # wifi, lte, 5g, lte_m or a link file's path
  broadcast: null         # true sends one copy of a download to all who need it, and false one to each; null is true without a link
  from_link: null         # what a link sets; null is all of band, distance, gain and power that you do not give
  script: null            # a table or a list of rows that change gains, clocks and budgets over the rounds
  clock_share: 1          # the share of its clock that an emulated device may use; less saves energy
  torch_device: cpu       # where emulated devices train, such as cuda

channel:
  tx_power_w: 0.2
  noise_dbm_per_hz: -174
  outage_snr_db: -10      # below this, a device sits the round out

edge:
  hardware: null          # pi4, pi5, laptop or a profile's path; it replaces cpu_hz and power_w
  cpu_hz: 16e9
  batch_size: null        # null is train.batch_size
  torch_device: cpu       # where the edge trains and tests, such as cuda
  power_w: 0              # its draw while it trains
  measure: null           # true replaces cpu_hz by the measured speed; null: without hardware, once a calibrated device is in
  memory_bytes: 4e9       # `mecfl server` holds at most this much of devices' samples

cost:
  cycles_per_byte: 6000   # tau, for each epoch
  capacitance: 1e-26      # psi
  work_follows_model: false  # true multiplies tau by model_work
  latency_s: 0            # added to every round
  downlink: false         # true adds the time of the model's broadcast
  idle: true              # false leaves the idle draw out, for machines that are on anyway
  # Where these are null, a run measures them, and a plan assumes the paper's model and data.
  sample_bytes: null
  model_bytes: null       # of what training can change, uncompressed
  statistics_bytes: null  # of those, running statistics, which are never compressed
  model_tensors: null     # how many trainable tensors; each has a scale under compression=quantize
  model_work: null        # the arithmetic of a training step, over the logistic model's
  step_work: null         # a batch's work by kind, which cell.hardware and edge.hardware go by
  edge_step_work: null    # the same for a batch of edge.batch_size
  privacy_work: null      # the work of a private step, over that of a plain one

offload:
  max_exposure: null      # the share of a device's samples that may ever leave it; null is no cap
  reuse: null             # true: the same samples each round, which the edge keeps; null: the policy's choice
  allow: null             # for emulated devices: the column, array or pattern of paths that marks what may leave

data:
  root: null              # torchvision's folder; null is mecfl's cache
  path: null              # your own data
  schema: null            # a short file of the columns and classes, for a server with no data
  test_path: null         # its test set, if it has none inside
  test_share: 0.2         # held out when there is no test set
  split: null             # how: random, time or group; null is time with windows, or else random
  task: null              # classification or regression; null judges from the labels
  missing: []             # values that stand for a gap in a table, such as [-9999]
  window: null            # a sample is this many rows in a row
  stride: null            # rows from one window to the next; null is the window
  horizon: null           # a forecast: the label is this many rows ahead
  forecast: change        # a number is learnt as its change from the last value, or as its level
  group: null             # the column that tells people or machines apart; null is the partition's
  centre: false           # true subtracts each pixel's mean from byte images
  validation: false       # true tests on samples held out from the training set, and not on the test set

model:
  _target_: null          # module.Class of your own nn.Module

deadline:                 # after which a round goes on without a device
  slack: 2                # times the planned round time
  grace_s: 10             # added on a real network, for what the model leaves out
  seconds: null           # replaces both

dropout: 0                # emulated chance that a device misses a round
straggle:
  probability: 0          # emulated chance that a device trains slowly in a round
  slowdown: 3

server:                   # for `mecfl server`
  host: "::"              # the address to listen on; this one is all of IPv4 and IPv6
  port: 9092
  offload_port: 9093
  page_host: 127.0.0.1    # the live report has no login, so it stays on loopback
  page_port: 9094         # null turns it off
  min_devices: 1          # a started run goes on while it has this many
  start_with: null        # the fewest that it starts with once wait_s is over; null is cell.devices
  wait_s: 300             # how long to wait for devices before giving up

compare:                  # for `mecfl compare`
  methods: [fedavg, scaffold, fedadam_quantized, central, hybrid]
  target: 0.88            # the test accuracy (r2 for regression) to reach, from 0 to 1
  objective: time         # what is tuned for: time or energy to the target, or the best score by the run's end
  baseline: null          # the method that gains are taken against; null is the best that exposes nothing
  seeds: [1, 2, 3]
  trials: 9               # for each method; 0 takes the presets as they are
  rounds: null            # after which a run is a miss; null is 1000 with train.steps, or else 200
  workers: null           # runs at a time; null is one for each core
