"""McMahan et al. 2017, table 1: python benchmarks/mcmahan.py DATA_ROOT

Two hidden layers of 200, on 100 shuffled MNIST devices. 10 train in each round, for one epoch in
batches of 10. The paper reaches 97% in 87 rounds.
"""

import sys
from pathlib import Path

from measuring import column, measure, row, scratch

JOB = """experiment=paper policy=fedavg cell.devices=100 cell.samples=600 selection=random
selection.count=10 train.batch_size=10 train.lr=0.1 train.loss=cross_entropy stop.epsilon=null
stop.accuracy=0.97 rounds=115 report=false model._target_=two_hidden.TwoHidden"""

if len(sys.argv) < 2:
    sys.exit(__doc__)
row("Seed", "First round at 97%")
for seed in (1, 2, 3):
    more = f"data.root={sys.argv[1]}", f"seed={seed}", f"out={(out := scratch())}"
    measure("mecfl", "run", "--config-dir", Path(__file__).parent, *JOB.split(), *more)
    first = next((n for n, a in enumerate(column(out, "accuracy"), 1) if a >= 0.97), None)
    row(seed, first)
    assert first and first <= 110
