"""`make run`: three methods on modelled boards, in one small table and a page."""

import io
import shlex
import sys
from contextlib import redirect_stdout

import mecfl

NAMES = {"fedavg": "FedAvg", "paper": "The paper's algorithm", "hybrid": "Hybrid"}
SETTINGS = [
    "experiment=boards",
    "data=digits",
    f"compare.methods=[{','.join(NAMES)}]",
    "compare.target=0.9",
    "compare.trials=0",
    "compare.seeds=[1]",
    "stop.time_s=60",
]

print("Training the bundled digits to 90% on twenty modelled Raspberry Pis, with two classes each:")
print(f"  mecfl compare {' '.join(map(shlex.quote, SETTINGS))}\n", flush=True)
try:
    with redirect_stdout(io.StringIO()):
        compared = mecfl.compare(SETTINGS)
except (mecfl.InputError, mecfl.RunError) as error:
    sys.exit(f"mecfl: {error}")
except KeyboardInterrupt:
    sys.exit(130)

print(f"{'Method':22}{'Rounds':>7}{'Seconds':>9}{'Joules':>8}{'Samples that left':>19}")
for row in compared.results:
    costs = f"{row['rounds']:7}{row['time_s']:9.1f}{row['total_j']:8.0f}{row['exposure']:19.0%}"
    missed = "" if row["reached"] else f"  stopped short, at {row['accuracy']:.0%}"
    print(f"{NAMES[row['method']]:22}{costs}{missed}")
print("\nSeconds and joules are modelled. This is one seed, and no method was tuned.")
print(f"The charts, and each device's decisions: {compared.folder / 'report.html'}")
