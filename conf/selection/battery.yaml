# The devices whose batteries would pay for the most rounds.
_target_: mecfl.server.selection.battery.MostBattery
count: 10
