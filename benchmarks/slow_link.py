"""Large transfers at LTE-M's 375 kbit/s, and a link that stalls: python benchmarks/slow_link.py

It takes about five minutes, nearly all of them spent waiting.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

from measuring import Network, row, scratch, table
from relay import Relay

BPS = 375e3
JOB = "cell.devices=1 cell.link=lte_m rounds=1"
UPDATE = "policy=fedavg model=mlp cell.samples=64 cell.budget_j=1e6 model.hidden="
CASES = {
    "An update of 2 MB": f"{UPDATE}630",
    "An update of 11 MB": f"{UPDATE}3460",
    "5 MB of samples": "policy=fixed policy.delta=1 cell.samples=6400 cell.budget_j=1e6",
    "A stall after 15 s": f"{UPDATE}3460",
}


def through_relay(name: str, network: Network, home: object) -> tuple[object, ...]:
    with Relay(network.port, bps=BPS) as fleet, Relay(network.offload_port, bps=BPS) as side:
        device = network.device(f"d{network.port}", f"out={home}", ports=(fleet.port, side.port))
        server, out = network.server(f"{JOB} {CASES[name]}")
        while fleet.bytes["up"] + side.bytes["up"] < 30_000 and server.poll() is None:
            time.sleep(0.1)
        started = time.monotonic()
        if "stall" in name:
            time.sleep(15)
            fleet.is_open.clear()
        server.wait()
        device.kill()
    (own,), (receipt,) = table(out / "devices.csv"), table(home / "receipts.csv")
    carried_mb = (fleet.bytes["up"] + side.bytes["up"]) / 1e6
    return (
        name,
        own["status"],
        receipt["rounds"],
        carried_mb,
        time.monotonic() - started,
        own["note"],
    )


row("Case", "Status", "Trainings", "Carried up (MB)", "Seconds", "Note")
with ThreadPoolExecutor(len(CASES)) as threads:
    cases = []
    for name in CASES:
        cases.append(threads.submit(through_relay, name, Network(), scratch()))
        time.sleep(10)  # so that they do not all start on the same cores
    for case in cases:
        row(*case.result())
if [case.result()[1:3] for case in cases] != [("ok", "1")] * 3 + [("lost", "1")]:
    sys.exit("a transfer failed, or was trained twice")
