from pathlib import Path

import pytest

from mecfl.client._owner import Owner
from mecfl.client.app import app
from mecfl.common._settings.compose import compose, validate
from mecfl.testbed._runtimes.inprocess import InProcessGrid


@pytest.mark.parametrize(
    "table",
    ["4711,12,ill\n", "age,label\n4711 years,ill\n", 'age,label\n1.5,a\n"4711,0",b\n'],
    ids=["no header", "text", "two decimal marks"],
)
def test_a_refusal_quotes_no_sample_to_the_server(mecfl, monkeypatch, table):
    Path("mine.csv").write_text(table)
    owner = validate(Owner, compose(["data=csv", "data.path=mine.csv"], "device"))

    def as_real_device(grid, message, worker):
        context = grid._contexts[message.metadata.dst_node_id]
        context.node_config["owner"] = owner.model_dump_json()
        return app(message, context)

    monkeypatch.setattr(InProcessGrid, "_deliver", as_real_device)
    run = mecfl("run cell.devices=1", status=1)
    assert "cannot read its data" in run.summary["error"]
    assert "4711" not in run.summary["error"]
    assert "4711" in run.err  # the device's own note
