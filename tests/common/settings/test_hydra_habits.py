from pathlib import Path

import pytest
from harness import Result

from mecfl.testbed._cli import main


@pytest.mark.slow
def test_run_and_sweep_folders_and_sweep_parameters(tmp_path):
    assert main(["plan", "rounds=1", "seed=4", "hydra.run.dir=one/${seed}"]) == 0
    assert Result(Path("one/4")).summary["rounds"] == 1
    line = "plan -m hydra.sweep.dir=many hydra/launcher=basic +hydra.sweeper.params.rounds=1,2"
    assert main(line.split()) == 0
    assert [Result(Path(f"many/{n}")).summary["rounds"] for n in (0, 1)] == [1, 2]

    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "# @package _global_\nhydra:\n  sweep: {dir: 'filed/${now:%Y}'}\n  job: {chdir: false}\n"
        "  sweeper:\n    params:\n      seed: range(3)\n      rounds: 5,6\n"
    )
    assert main(["plan", "-m", "--config-dir", "conf", "experiment=mine", "rounds=1"]) == 0
    assert [Result(run).summary["rounds"] for run in Path("filed").glob("2*/[0-9]")] == [1, 1, 1]


@pytest.mark.parametrize(
    "setting",
    ["hydra/launcher=joblib", "hydra.job.chdir=true", "hydra.verbose=true", "hydra.mode=MULTIRUN"],
)
def test_any_other_setting_of_hydras_is_refused_by_name(mecfl, setting):
    run = mecfl("plan", setting, status=2)
    assert f"mecfl: {setting.partition('=')[0]}" in run.err
    assert "does not support" in run.err
