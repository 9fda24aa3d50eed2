# One file for the plan, the emulation and the real devices.
defaults:
  - mecfl
  - _self_

rounds: 30
cell:
  rows:
    - {name: fast, gain_db: -95, cpu_ghz: 2.0, budget_j: 60, samples: 600}
    - {name: mid, gain_db: -105, cpu_ghz: 1.2, budget_j: 30, samples: 600}
    - {name: slow, gain_db: -110, cpu_ghz: 0.8, budget_j: 12, samples: 600}
  script: script.csv
