# Devices given one by one. Copy this file to describe your own.
bandwidth_hz: 4e6
rows:
  - {name: laptop, gain_db: -95, cpu_ghz: 2.0, budget_j: 120, samples: 2000}
  - {name: phone, gain_db: -105, cpu_ghz: 1.5, budget_j: 50, samples: 1200}
  - {name: sensor, gain_db: -115, cpu_ghz: 0.8, budget_j: 10, samples: 800}
