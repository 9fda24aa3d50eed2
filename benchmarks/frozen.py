"""The pretrained ResNet of docs/data.md, and what travels for it: python benchmarks/frozen.py

It needs `pip install timm`, which downloads the weights from huggingface.co. A relay between the
device and the server counts the bytes on Flower's connection, TLS and HTTP included.
"""

import os
import re
import socket
import threading
from contextlib import suppress
from pathlib import Path

from measuring import SCRATCH, Network, column, measure, row, scratch, table

PAGE = (Path(__file__).parent.parent / "docs/data.md").read_text()
MODEL = "model._target_=pretrained.Head"
JOB = (
    f"{MODEL} policy=optimal train.loss=cross_entropy train.lr=0.1 cell.devices=1 cell.samples=600"
)
carried = {"up": 0, "down": 0}


def pump(source: socket.socket, sink: socket.socket, way: str) -> None:
    with suppress(OSError), sink:
        while chunk := source.recv(2**16):
            carried[way] += len(chunk)
            sink.sendall(chunk)


def relay(listener: socket.socket, port: int) -> None:
    while True:
        near = listener.accept()[0]
        try:
            far = socket.create_connection(("127.0.0.1", port))
        except OSError:
            near.close()
            continue
        for ends in ((near, far, "up"), (far, near, "down")):
            threading.Thread(target=pump, args=ends, daemon=True).start()


os.chdir(SCRATCH)
Path("pretrained.py").write_text(re.search(r"# pretrained.py\n(.*?)```", PAGE, re.DOTALL)[1])
row("", "Rounds", "upload_bytes a round", "Accuracy", "Up on the wire", "Down on the wire")
measure("mecfl", "run", *JOB.split(), "rounds=6", "stop.epsilon=null", f"out={(out := scratch())}")
row("Emulated", 6, round(column(out, "upload_bytes")[-1]), column(out, "accuracy")[-1], "", "")

net, listener = Network(), socket.create_server(("127.0.0.1", 0))
threading.Thread(target=relay, args=(listener, net.port), daemon=True).start()
relayed = Network()
relayed.port = listener.getsockname()[1]
totals = {}
for rounds in (1, 6):  # the difference leaves out joining and the farewell
    carried |= {"up": 0, "down": 0}
    device = relayed.device("d00", MODEL, "once=true")
    out = net.run(f"{JOB} rounds={rounds} deadline.grace_s=120")
    device.wait()
    totals[rounds] = dict(carried)
up, down = (round((totals[6][way] - totals[1][way]) / 5) for way in carried)
assert {line["status"] for line in table(out / "devices.csv")} == {"ok"}
row("Real", 6, round(column(out, "upload_bytes")[-1]), column(out, "accuracy")[-1], up, down)
row("Down on the wire in a run of one round", totals[1]["down"])
