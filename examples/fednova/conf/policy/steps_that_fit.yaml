_target_: fednova.StepsThatFit
train_s: 1
