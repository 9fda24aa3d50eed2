from simulate import simulate

import mecfl


def test_the_app_learns_within_its_cap(tmp_path):
    """`flwr run` exits with 0 even if the app fails, so the test reads the run folder."""
    folder = tmp_path / "run"
    simulate(f"rounds=3 settings='policy=edge_first out={folder}'", nodes=4)
    run = mecfl.load(folder)
    assert run.summary["stop_reason"] == "rounds", run.summary["error"]
    assert {row["status"] for row in run.devices} == {"ok"}
    assert run.summary["accuracy"] > 0.6
    assert 0 < run.summary["exposure"] <= 0.05
