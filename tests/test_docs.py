"""The manual builds, its reference is the code's, and what it tells a reader to type works."""

import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import reference
import yaml
from harness import ROOT, free_ports, write_documented_files

from mecfl import load
from mecfl.common._settings.fields import flat
from mecfl.common._settings.keys import GROUPS
from mecfl.testbed._cli import main
from mecfl.testbed._help import COMMANDS

EXAMPLES = sorted(path.parent.name for path in ROOT.glob("examples/*/README.md"))
TESTED_ELSEWHERE = ("flower_app",)  # by its own test, and by the README's commands
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("examples/**/*.md")]
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e-\d+)?")
INSTALLING = re.compile(r"(make|docker|pip|\. \.venv/bin/activate)\b.*")


def typed(page):
    """The page's commands. Those that install are left out, as `make test` has done that."""
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    return "\n".join(line for line in "".join(blocks).splitlines() if not INSTALLING.match(line))


def is_printed(line, output):
    """With its words as they are, and its numbers about so. Processors round differently."""
    words = [re.escape(" ".join(part.split())).replace(r"\ ", " +") for part in NUMBER.split(line)]
    pattern = f" *({NUMBER.pattern}) *".join(words)

    def numbers(texts):
        return [float(text.replace(",", "")) for text in texts]

    expected = pytest.approx(numbers(NUMBER.findall(line)), rel=0.25)
    return any(numbers(found.groups()) == expected for found in re.finditer(pattern, output))


def assert_has_results(output):
    """Each folder that the output names holds runs that ended well, and that have learnt."""
    folders = re.findall(r"^Results: (\S+)", output, re.MULTILINE)
    assert folders
    for found in map(load, folders):
        if hasattr(found, "results"):
            assert all(row["rounds"] and row["time_s"] > 0 for row in found.results)
            continue
        summary = found.summary
        assert summary["rounds"] and summary["stop_reason"] not in ("failed", "stalled")
        assert summary["command"] == "plan" or (summary["accuracy"] or summary["r2"]) > 0.3


@pytest.fixture
def shell(spawn):
    """Runs commands as typed, but on free ports, and with no tuning in a comparison."""
    port, offload_port = free_ports(2)
    prelude = f"""set -e
    trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
    mecfl() {{
      case $1 in
        invite) set -- "$@" server.port={port} ;;
        server) set -- "$@" server.port={port} server.offload_port={offload_port} \
          server.page_port=null ;;
        compare) set -- "$@" compare.trials=0 'compare.seeds=[1]' stop.time_s=2 ;;
      esac
      command mecfl "$@"
    }}
    """
    shutil.copytree(ROOT / "examples", "examples")
    Path("runs").mkdir()
    return lambda commands: spawn("-c", prelude + commands, program="bash").ends()


def test_the_site_builds_with_search_and_every_link_in_it_leads_somewhere(spawn):
    build = ["-f", ROOT / "mkdocs.yml", "-d", Path("site").absolute()]
    spawn("-m mkdocs build --strict", *build, program=sys.executable).ends()
    assert "offload.max_exposure" in Path("site/search/search_index.json").read_text()
    assert not re.search(r"<(script|link)[^>]*https?:", Path("site/index.html").read_text())


def test_every_link_into_the_manual_leads_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)(.*?)\)", page.read_text()):
            path, _, anchor = link.partition("#")
            assert (target := page.parent / path).exists(), f"{page}: {link}"
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower(), link
    packages = ("common", "client", "server", "testbed")
    sources = [path for package in packages for path in (ROOT / package).rglob("*.py")]
    named = {name for path in sources for name in re.findall(r"docs/\w+\.md", path.read_text())}
    named |= {f"docs/{one.page}" for one in COMMANDS.values()}
    assert len(named) > 8 and not [name for name in named if not (ROOT / name).exists()]


def test_the_reference_is_what_the_code_gives():
    for path, text in reference.pages().items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"


@pytest.mark.parametrize("page", ["architecture.md", "model.md"])
def test_the_code_is_where_a_page_says(page):
    """A place is `folder/file.py`, and may go on with the functions in it."""
    places = re.findall(r"`(\w+/[\w/]+\.py)`((?:[:,] `\w+`)*)", (ROOT / "docs" / page).read_text())
    assert len(places) > 5
    for path, functions in places:
        source = (ROOT / path).read_text()
        for name in re.findall(r"\w+", functions):
            assert f"def {name}(" in source, f"{path} has no {name}"


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_its_own_help_whose_settings_exist(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: mecfl {command} ")
    if COMMANDS[command].has_more:
        assert main([command, "--cfg", "job"]) == 0
        listed = {key for key, _ in flat(yaml.safe_load(capsys.readouterr().out))}
        for key in re.findall(r"([\w.]+)=", " ".join(COMMANDS[command].settings)):
            assert key in GROUPS or key in listed


def test_the_readmes_commands_work(shell):
    output = shell(typed(ROOT / "README.md"))
    assert output.count("Results: ") == 4
    assert Path("mine/model.pt").exists()
    assert "Its seconds and joules are made up" in output


def test_a_bare_make_run_ends_with_a_small_table_and_a_page(spawn):
    dry = spawn("-n -B run ARGS= TORCH=cpu -C", ROOT, program="make").ends()
    index = re.search(r"ARG TORCH_INDEX=(\S+)", (ROOT / "Dockerfile").read_text())[1]
    assert f"--index-url {index} torch" in dry and "scripts/first_run.py" in dry
    assert "mecfl run a=b" in spawn("-n run ARGS=a=b -C", ROOT, program="make").ends()
    output = spawn("", ROOT / "scripts/first_run.py", program=sys.executable).ends()
    table = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert not [
        line for line in table.splitlines() if not is_printed(line, output) and "FedAvg" not in line
    ]
    assert Path(output.split()[-1]).is_file()


def test_the_tutorials_commands_print_what_it_shows(shell):
    page = ROOT / "docs/tutorial.md"
    output = shell(typed(page))

    shown = "".join(re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL)).splitlines()
    assert len(shown) > 15
    assert not [line for line in shown if line != "..." and not is_printed(line, output)]
    errors = re.search(r"mean absolute error of (\d+\.\d+).*last value by (\d+\.\d+)", output)
    assert float(errors[1]) < 0.8 * float(errors[2])


def test_the_flower_apps_own_test_passes(shell):
    shutil.copy(ROOT / "pyproject.toml", ".")  # as in a clone, where pytest would find it
    assert "1 passed" in shell("cd examples/flower_app; pytest -q")


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in TESTED_ELSEWHERE])
def test_each_example_runs_as_it_is(shell, name):
    output = shell(f"cd examples/{name}\n" + typed(ROOT / "examples" / name / "README.md"))
    assert_has_results(output)


def test_the_pis_service_has_settings_that_a_device_takes(mecfl, spawn):
    unit = (ROOT / "examples/pi/mecfl.service").read_text()
    line = re.search(r"^ExecStart=\S+/mecfl (.*)", unit, re.MULTILINE)[1]
    assert "cpufreq: true" in mecfl(f"{line} --cfg job").out
    spawn("-n", ROOT / "examples/pi/setup.sh", program="sh").ends()


@pytest.mark.slow
def test_the_tensorboard_lines_skip_rounds_with_no_test(monkeypatch):
    shown = []
    board = SimpleNamespace(add_scalar=lambda _, y, x: shown.append((x, y + 0)), close=list)
    module = SimpleNamespace(SummaryWriter=lambda: board)
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", module)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1], {})
    assert [round_ for round_, _ in shown][:3] == [2, 4, 6]


def test_the_rule_in_the_guide_is_plain_sgd(mecfl):
    write_documented_files("extending.md")
    line = "run method=fedavg rounds=2 runtime.workers=1"
    own = mecfl(f"{line} --config-dir conf local=plain").summary
    assert own["loss"] == pytest.approx(mecfl(line).summary["loss"])
