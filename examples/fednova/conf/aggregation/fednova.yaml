_target_: fednova.FedNova
