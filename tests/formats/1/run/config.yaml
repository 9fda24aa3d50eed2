seed: 0
rounds: 2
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
  _target_: mecfl.server.policies.optimal.Optimal
cell:
  devices: 2
  bandwidth_hz: 4000000.0
  samples: 100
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
channel:
  name: static
  tx_power_w: 0.2
  noise_dbm_per_hz: -174.0
  outage_snr_db: -10.0
  path: null
  reference_dbm: null
cost:
  cycles_per_byte: 6000.0
  capacitance: 1.0e-26
  sample_bytes: 785
  model_bytes: 31400
edge:
  cpu_hz: 3200000000.0
  torch_device: cpu
  measure: null
  memory_bytes: 4000000000.0
offload:
  max_exposure: null
  reuse: true
data:
  name: digits
  root: null
  path: null
  test_path: null
  test_share: 0.2
  label: null
  ignore: []
  encoding: null
  image_size: 32
  grey: false
partition:
  name: iid
  shards: 2
  alpha: 0.5
model:
  name: logistic
train:
  lr: 0.3
  batch_size: 32
  epochs: 1
  loss: squared_error
  steps_follow_gamma: false
stop:
  epsilon: null
runtime:
  name: inprocess
  workers: null
  ray_address: null
  host: null
server:
  host: 0.0.0.0
  port: 9092
  offload_port: 9093
  page_host: 127.0.0.1
  page_port: 9094
  min_devices: 1
  wait_s: 300.0
