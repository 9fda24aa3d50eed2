from pathlib import Path

import pytest

from mecfl.client._declining import Reason
from mecfl.client._owner import Owner
from mecfl.client.app import app
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import validate
from mecfl.server import _assembly
from mecfl.testbed._runtimes.inprocess import InProcessGrid

NOSY_NET = """
from torch import nn

class Net(nn.Linear):
    def __init__(self, in_features, num_classes):
        super().__init__(in_features, num_classes)

    def forward(self, x):
        if self.training and len(x) > 2:
            raise ValueError("cannot take 4711")
        return super().forward(x)
"""


@pytest.mark.parametrize(
    ("table", "reason", "noted"),
    [
        ("4711,12,ill\n", Reason.OTHER_DATA, "no header"),
        ("age,4711,label\n1,2,ill\n", Reason.OTHER_DATA, "4711"),
        ("age,label\n4711 years,ill\n", Reason.UNREADABLE_DATA, "4711"),
        ('age,label\n1.5,ill\n"4711,0",ill\n', Reason.UNREADABLE_DATA, "4711"),
        ("age,label\n1,ill\n2,case 4711\n", Reason.OTHER_DATA, "4711"),
        ("age,label\n1,ill\n2,ill\n3,ill\n", Reason.OTHER, "4711"),
    ],
)
def test_nothing_that_a_device_says_quotes_its_data(mecfl, net, monkeypatch, table, reason, noted):
    Path("test.csv").write_text("age,label\n" + "1,ill\n2,well\n" * 5)
    Path("mine.csv").write_text(table)
    Path("nosy_net.py").write_text(NOSY_NET)
    model = "model._target_=nosy_net.Net"
    net.invite("d00")
    owner = validate(Owner, compose(["join=d00.join", "data.path=mine.csv", model], "device"))

    def as_real_device(grid, message):
        context = grid._contexts[message.metadata.dst_node_id]
        context.node_config["owner"] = owner.model_dump_json()
        return app(message, context)

    def as_for_real_devices(inputs, *others, job=_assembly._job):
        return job(inputs, *others).model_copy(update={"own_parts": _assembly._own_parts(inputs)})

    monkeypatch.setattr(InProcessGrid, "_deliver", as_real_device)
    monkeypatch.setattr(_assembly, "_job", as_for_real_devices)
    run = mecfl("run cell.devices=1 data=csv data.path=test.csv", model, status=1)
    assert reason in run.summary["error"]
    assert "4711" not in run.summary["error"]
    assert noted in run.err  # the device's own note
