"""What a user's file or a stored config.yaml gives holds, or the run says that it does not."""

from pathlib import Path

import pytest
import yaml

from mecfl.common._errors import InputError
from mecfl.common._settings.compose import compose, compose_with_given
from mecfl.common._settings.given import GivenSettings
from mecfl.common._settings.keys import CONF, GROUPS, built_in
from mecfl.common._settings.presets import drop_unfit
from mecfl.server._records.config_file import write_config
from mecfl.server._setup import Setup, checked_config

PLAN = "plan rounds=1 report=false"
MINE = f"{PLAN} --config-dir . --config-name mine"


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)


def stored(run):
    return yaml.safe_load((run.folder / "config.yaml").read_text())


def again(run, command=PLAN):
    return f"{command} --config-dir {run.folder} --config-name config"


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("cell: {hardware: pi4, cpu_ghz: 2}", "cell.cpu_ghz"),
        ("cell: {hardware: pi4}\ncost: {capacitance: 3e-27}", "cost.capacitance"),
        ("edge: {hardware: pi5, cpu_hz: 1e9}", "edge.cpu_hz"),
    ],
)
def test_a_file_with_a_setting_and_its_replacement_is_refused(mecfl, text, key):
    write("mine.yaml", f"defaults: [mecfl, _self_]\n{text}")
    assert f"mine.yaml: {key} is replaced by" in mecfl(MINE, status=2).err


def test_a_clash_in_a_group_or_a_method_is_refused_in_sweeps_and_comparisons(mecfl):
    write("cell/lab.yaml", "{hardware: pi4, cpu_ghz: 2}")
    write("method/own.yaml", "cell: {hardware: pi4, cpu_ghz: 2}")
    for line in (f"{PLAN} -m cell=lab seed=1,2", "compare compare.methods=[own]"):
        assert "cell.cpu_ghz is replaced by" in mecfl(line, "--config-dir", ".", status=2).err


def test_a_files_value_under_typed_hardware_is_named_and_stored_as_unused(mecfl):
    write("mine.yaml", "defaults: [mecfl, _self_]\ncell: {cpu_ghz: 2, shadowing_db: 0}")
    run = mecfl(MINE, "cell.hardware=pi4", "cell.link=lte")
    assert "cell.cpu_ghz is not used" in run.err and "shadowing_db" not in run.err
    config = stored(run)
    assert config["format"] == 2 and config["unused"]["cell.cpu_ghz"] == [2, 2]
    assert "cpu_ghz" not in config["cell"]
    mecfl("report", run.folder)
    assert "cell.cpu_ghz" not in (run.folder / "report.html").read_text()
    repeated = mecfl(again(run))
    assert stored(repeated) == config and "not used" not in repeated.err
    without = mecfl(again(run), "cell.hardware=null")
    assert stored(without)["cell"]["cpu_ghz"] == [2, 2]


def test_an_edited_config_is_refused_unless_it_has_no_format(mecfl):
    run = mecfl(PLAN, "cell.hardware=pi4")
    config = stored(run)
    config["cell"]["cpu_ghz"] = 2
    write("mine.yaml", yaml.safe_dump(config))
    assert "cell.cpu_ghz is replaced by" in mecfl(MINE, status=2).err
    write("mine.yaml", yaml.safe_dump(config | {"format": 3}))
    assert "newer mecfl" in mecfl(MINE, status=2).err
    config["cost"]["capacitance"] = config.pop("unused")["cost.capacitance"]
    del config["format"]
    write("mine.yaml", yaml.safe_dump(config))
    assert mecfl(MINE).devices == run.devices


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (
            "selection=oort policy=fixed cell=listed aggregation=adam local=scaffold "
            "compression=top_k model._target_=nets.Net +model.p=1",
            "selection=random policy=edge_first cell=demo aggregation=mean local=sgd "
            "compression=quantize model=mlp partition=dirichlet channel=rayleigh",
        ),
        ("method=fedprox local=sgd", "method=fedavg"),
        ("method=oort", "method=fedadam aggregation=mean"),
        ("method=scaffold", "method=hybrid"),
        ("method=dp_fedavg rounds=7", "method=fedadam rounds=7"),
        ("seed=0", "+selection=random +model=mlp"),
    ],
)
def test_a_choice_over_a_stored_config_is_the_same_as_in_a_new_run(first, second):
    def config(line, *source):
        return Setup.of(checked_config(*compose_with_given(line.split(), *source)), "plan").config

    write_config(Path(), config(first))
    changed = config(second, "config", Path()).model_dump()
    changed["privacy"]["rounds"] = None  # it has no effect without an epsilon
    assert changed == config(second.replace("+", "")).model_dump()


def test_a_run_measures_anew_what_a_stored_run_measured_on_another_model(mecfl):
    line = "run rounds=1 cell.devices=2 cell.hardware=pi4"
    changed = mecfl(again(mecfl(line), "run"), "model=mlp", "selection=random")
    assert stored(changed)["cost"] == stored(mecfl(line, "model=mlp"))["cost"]
    assert "measured anew" in changed.err


def test_a_preset_loses_only_what_the_chosen_part_lacks_and_the_user_did_not_give(mecfl):
    run = mecfl(PLAN, "method=fedadam", "aggregation=mean")
    assert "has no aggregation.beta1" in run.err and "aggregation.lr=0.035" in run.err
    assert compose(["method=fedadam", "aggregation=yogi"])["aggregation"]["beta1"] == 0.6
    typed = mecfl(PLAN, "method=fedadam", "aggregation=mean", "aggregation.beta1=0.5", status=2)
    assert "aggregation.beta1 is not a setting" in typed.err
    write("aggregation/own.yaml", "{_target_: mecfl.server.aggregation.mean.Mean, beta1: 0.5}")
    own = mecfl(PLAN, "--config-dir", ".", "method=fedadam", "aggregation=own", status=2)
    assert "aggregation.beta1 is not a setting" in own.err


def choices(group):
    return sorted(file.stem for file in (CONF / group).glob("*.yaml"))


@pytest.mark.slow
def test_every_preset_takes_every_choice_or_is_refused_by_that_choices_name():
    """Composing is slow. So each preset and choice is composed once, and they are merged here."""
    groups = {group: choices(group) for group in GROUPS if group not in ("method", "experiment")}
    sections = {}
    for place in range(max(map(len, groups.values()))):
        chosen = {group: names[place] for group, names in groups.items() if place < len(names)}
        settings = compose([f"{group}={name}" for group, name in chosen.items()])
        sections |= {(group, name): settings[group] for group, name in chosen.items()}
    unexplained = []
    for method in choices("method"):
        preset, written = compose([f"method={method}"]), built_in(f"method/{method}")
        for (group, name), section in sections.items():
            own = {key: preset[group][key] for key in written.get(group, ())}
            settings, given = (
                preset | {group: section | own},
                GivenSettings(frozenset({"method", group})),
            )
            drop_unfit(settings, given)
            try:
                Setup.of(checked_config(settings, given))
            except InputError as error:
                if not any(f"{group}{sign}{name}" in str(error) for sign in "= "):
                    unexplained.append(f"method={method} {group}={name}: {error}")
    assert len(sections) > 40 and not unexplained, "\n".join(unexplained)
