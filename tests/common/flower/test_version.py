from pathlib import Path

import pytest


def pretend_installed(name, version, monkeypatch):
    (folder := Path(f"site/{name.replace('-', '_')}-{version}.dist-info")).mkdir(parents=True)
    (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    monkeypatch.syspath_prepend(folder.parent.absolute())


@pytest.mark.parametrize("command", ["server", "device join=pi.join"])
@pytest.mark.parametrize(
    ("name", "version"), [("flwr", "1.43.0"), ("flwr", "1.420"), ("flwr-nightly", "1.43.0.dev1")]
)
def test_another_flower_is_refused_on_a_network(mecfl, monkeypatch, command, name, version):
    pretend_installed(name, version, monkeypatch)
    run = mecfl(command, status=2)
    assert f"needs Flower 1.42, but {name} {version} is installed" in run.err
    assert not run.folder.exists()


def test_an_emulation_runs_with_another_flower_and_records_it(mecfl, monkeypatch):
    pretend_installed("flwr-nightly", "1.43.0.dev1", monkeypatch)
    versions = mecfl("run rounds=1 cell.devices=1").summary["versions"]
    assert versions["flwr-nightly"] == "1.43.0.dev1"
