import pytest
from harness import ROOT

METHODS = sorted(file.stem for file in (ROOT / "conf" / "method").glob("*.yaml"))


@pytest.mark.parametrize("method", METHODS)
def test_every_preset_learns_on_the_demo_as_it_is(mecfl, method):
    assert mecfl(f"run method={method} report=false").summary["accuracy"] > 0.8
