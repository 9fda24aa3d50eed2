"""The pretrained ResNet of docs/data.md, and what travels for it: python benchmarks/frozen.py

It needs `pip install timm`, which downloads the weights from huggingface.co. A relay between the
device and the server counts the bytes on Flower's connection, TLS and HTTP included.
"""

import os
import re
from pathlib import Path

from measuring import SCRATCH, Network, column, measure, row, scratch, table
from relay import Relay

PAGE = (Path(__file__).parent.parent / "docs/data.md").read_text()
MODEL = "model._target_=pretrained.Head"
JOB = (
    f"{MODEL} policy=optimal train.loss=cross_entropy train.lr=0.1 cell.devices=1 cell.samples=600"
)

os.chdir(SCRATCH)
Path("pretrained.py").write_text(re.search(r"# pretrained.py\n(.*?)```", PAGE, re.DOTALL)[1])
row("", "Rounds", "upload_bytes a round", "Accuracy", "Up on the wire", "Down on the wire")
measure("mecfl", "run", *JOB.split(), "rounds=6", "stop.epsilon=null", f"out={(out := scratch())}")
row("Emulated", 6, round(column(out, "upload_bytes")[-1]), column(out, "accuracy")[-1], "", "")

net = Network()
relay = Relay(net.port)
totals = {}
for rounds in (1, 6):  # the difference leaves out joining and the farewell
    relay.bytes.clear()
    device = net.device("d00", MODEL, "once=true", ports=(relay.port, net.offload_port))
    out = net.run(f"{JOB} rounds={rounds} deadline.grace_s=120")
    device.wait()
    totals[rounds] = dict(relay.bytes)
up, down = (round((totals[6][way] - totals[1][way]) / 5) for way in ("up", "down"))
assert {line["status"] for line in table(out / "devices.csv")} == {"ok"}
row("Real", 6, round(column(out, "upload_bytes")[-1]), column(out, "accuracy")[-1], up, down)
row("Down on the wire in a run of one round", totals[1]["down"])
