"""The gain in measured time: python benchmarks/wall_time.py MNIST_ROOT [DEVICES]

A server and its devices are real processes on loopback, paced as `experiment=boards`. Both methods
have their presets, and run on the same devices, after a first run that warms them up.
"""

import sys

from measuring import SCRATCH, Network, row, table

if len(sys.argv) not in (2, 3):
    sys.exit(__doc__)
root, count = f"data.root={sys.argv[1]}", int(sys.argv[2]) if len(sys.argv) == 3 else 20
job = f"experiment=boards {root} cell.devices={count} pace=true stop.accuracy=0.95 rounds=100"

net = Network()
devices = [net.device(f"d{index:02}", root) for index in range(count)]
net.run(f"{job} method=fedadam_quantized rounds=2 deadline.grace_s=120")
row("Method", "Seed", "Rounds to 95%", "Modelled (s)", "Wall (s)")
for seed in (1, 2, 3):
    for method in ("fedadam_quantized", "hybrid"):
        # Each seed deals out other samples, so each run starts with no exposure.
        for record in list(SCRATCH.glob("*/exposure/public/*.bin")):
            record.unlink()
            record.with_suffix(".witness").unlink()
        rounds = table(net.run(f"{job} method={method} seed={seed}") / "rounds.csv")[:-2]
        sums = (sum(float(one[column]) for one in rounds) for column in ("time_s", "wall_s"))
        row(method, seed, len(rounds), *sums)
