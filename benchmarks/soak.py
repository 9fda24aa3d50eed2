"""300 rounds on four device processes that are killed, paused and restarted at random.

python benchmarks/soak.py [SETTING...], such as method=hybrid
"""

import random
import sys
import time
from collections import Counter

from measuring import Network, column, row, table

ROUNDS, CAP, MOST_S = 300, 0.3, 1200

draw, net, started = random.Random(0), Network(), time.monotonic()
devices = {f"d{index:02}": net.device(f"d{index:02}") for index in range(4)}
server, out = net.server(
    f"cell.devices=4 rounds={ROUNDS} offload.max_exposure={CAP} "
    f"deadline.seconds=4 cost.cycles_per_byte=500 {' '.join(sys.argv[1:])} "
    "pace=true cost.latency_s=0.1"  # or short rounds would all be over after a few faults
)
faults, resident_mb = Counter(), {}

while server.poll() is None:
    if time.monotonic() - started > MOST_S:
        sys.exit("the run hangs")
    time.sleep(draw.uniform(2, 6))
    done = len(table(out / "rounds.csv")) if (out / "rounds.csv").exists() else 0
    if not done or server.poll() is not None:
        continue
    resident_mb[done] = server.memory_info().rss / 1e6
    name, fault = draw.choice(list(devices)), draw.choice(["kill", "stop", "pause"])
    faults[fault] += 1
    if fault == "pause":
        devices[name].suspend()
        time.sleep(draw.uniform(0.5, 7))
        devices[name].resume()
    else:
        (devices[name].kill if fault == "kill" else devices[name].terminate)()
        devices[name].wait()
        devices[name] = net.device(name)

rows = table(out / "devices.csv")
early_mb = max(mb for done, mb in resident_mb.items() if done <= ROUNDS / 3)
row("Faults", dict(faults))
row("Statuses", dict(Counter(r["status"] for r in rows)))
row("Longest round (s)", max(column(out, "wall_s")))
row(
    "Server memory by round 100, and at most (MB)",
    round(early_mb),
    round(max(resident_mb.values())),
)
assert server.returncode == 0
assert column(out, "round") == list(range(1, ROUNDS + 1)), "a round is lost"
assert max(float(r["exposure"]) for r in rows) <= CAP, "a cap is exceeded"
assert max(resident_mb.values()) < 1.05 * early_mb, "the server's memory grows"
