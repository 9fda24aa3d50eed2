_target_: least_power.LeastPower
deadline_s: 10
