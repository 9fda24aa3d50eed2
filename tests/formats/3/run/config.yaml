preset: hybrid
seed: 0
rounds: 3
out: null
resume: null
report: false
pace: false
dropout: 0.0
straggle:
  probability: 0.0
  slowdown: 3.0
deadline:
  slack: 2.0
  grace_s: 10.0
  seconds: null
policy:
  _target_: mecfl.server.policies.hybrid.Hybrid
  edge_lr: 2.4
  opening_passes: 6
  closing_passes: 1
  closing_lr: 0.1
  fade: 0.9
selection:
  _target_: mecfl.server.selection.oort.Oort
  count: 2
  percentile: 30
aggregation:
  _target_: mecfl.server.aggregation.adam.Adam
  lr: 0.04
  beta1: 0.6
  beta2: 0.99
  tau: 0.001
  lr_decay: 0.02
  ema: 0.5
  combine: mean
  trim: 0.2
local:
  _target_: mecfl.client.local.scaffold.Scaffold
compression:
  name: top_k
  share: 0.1
  download_bits: 6
cell:
  devices: 3
  bandwidth_hz: 20000000.0
  samples: 1200
  cpu_ghz:
  - 1.2
  - 1.5
  budget_j:
  - 45.0
  - 60.0
  distance_m:
  - 35.0
  - 500.0
  shadowing_db: 0.0
  gain_db: null
  rows: null
  file: null
  torch_device: cpu
  battery_j:
  - 20.0
  - 90.0
  profile: null
  hardware:
  - pi4
  - pi5
  link: lte
  clock_share: 1.0
channel:
  name: rayleigh
  tx_power_w: 0.2
  noise_dbm_per_hz: -174.0
  outage_snr_db: -10.0
  path: null
  reference_dbm: null
  column: null
cost:
  cycles_per_byte: 6000.0
  capacitance: 1.0e-26
  sample_bytes: 785
  model_bytes: 31400
  model_tensors: 2
  statistics_bytes: 0
  work_follows_model: false
  model_work: null
  latency_s: 0.0
  downlink: true
  idle: true
  step_work:
    convolution: 0
    matrix: 4014080
    grouped_convolution: 0
    values: 113332
    calls: 9
  edge_step_work:
    convolution: 0
    matrix: 2007040
    grouped_convolution: 0
    values: 60596
    calls: 9
  privacy_work: null
edge:
  cpu_hz: 1996000000.0
  torch_device: cpu
  measure: null
  memory_bytes: 4000000000.0
  power_w: 31.0
  hardware: laptop
  batch_size: 64
offload:
  max_exposure: 0.05
  reuse: true
  allow: null
data:
  name: digits
  root: null
  path: null
  test_path: null
  test_share: 0.2
  label: null
  ignore: []
  categories: []
  header: null
  sheet: null
  encoding: null
  channel_axis: null
  image_size: 32
  grey: false
  full_depth: null
  centre: false
  validation: false
  task: null
  missing: []
  window: null
  stride: null
  horizon: null
  group: null
  split: null
  schema: null
partition:
  name: iid
  shards: 2
  alpha: 0.5
  column: null
model:
  name: logistic
train:
  lr: 0.5
  batch_size: 128
  epochs: 1
  loss: cross_entropy
  steps_follow_gamma: false
  init_from: null
  steps: 3
  optimizer: sgd
  momentum: 0.0
  weight_decay: 0.0
  lr_decay: 1.0
  prox_mu: 0.0
  class_weights: null
privacy:
  epsilon: null
  delta: 1.0e-05
  clip: 1.0
  rounds: null
stop:
  epsilon: null
  accuracy: null
  time_s: null
evaluate:
  'on': null
  every: 1
runtime:
  name: inprocess
  workers: 1
  ray_address: null
  host: null
server:
  host: '::'
  port: 9092
  offload_port: 9093
  page_host: 127.0.0.1
  page_port: 9094
  min_devices: 1
  wait_s: 300.0
compare:
  methods:
  - fedavg
  - scaffold
  - fedadam_quantized
  - central
  - hybrid
  target: 0.88
  objective: time
  seeds:
  - 1
  - 2
  - 3
  trials: 9
  rounds: null
  workers: null
search:
  train.lr:
    low: 0.03
    high: 5
  train.steps:
  - 1
  - 2
  - 4
  - 8
  - 16
  - 32
  train.batch_size:
  - 4
  - 8
  - 16
  - 32
  - 64
  - 128
  - 256
  - 512
  aggregation.lr:
    low: 0.005
    high: 0.3
  aggregation.beta1:
  - 0.3
  - 0.45
  - 0.6
  - 0.75
  - 0.9
  aggregation.lr_decay:
  - 0
  - 0.005
  - 0.02
  - 0.06
  - 0.2
  - 0.6
  aggregation.ema:
  - 0
  - 0.3
  - 0.6
  - 0.75
  - 0.9
  compression.bits:
  - 2
  - 3
  - 4
  - 6
  - 8
  policy.edge_lr:
    low: 0.1
    high: 10
  policy.opening_passes:
  - 0
  - 1.5
  - 3
  - 4
  - 6
  - 8
  - 12
  - 18
  policy.closing_passes:
  - 0
  - 0.25
  - 0.5
  - 1
  - 2
  policy.closing_lr:
    low: 0.01
    high: 1
  compression.download_bits:
  - 2
  - 3
  - 4
  - 6
  - null
