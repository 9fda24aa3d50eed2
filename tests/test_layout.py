import ast
import subprocess
import sys

import pytest
from harness import ROOT

MAY_IMPORT = {
    "common": {"common"},
    "client": {"common", "client"},
    "server": {"common", "server"},
    "testbed": {"common", "client", "server", "testbed"},
}


def imported_packages(path):
    package = ["mecfl", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            base = [*base, *filter(None, (node.module or "").split("."))]
            names = [[*base, alias.name] for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        else:
            continue
        yield from (n[1] for n in names if n[0] == "mecfl" and n[1:] and n[1] in MAY_IMPORT)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    found = {name for path in (ROOT / package).rglob("*.py") for name in imported_packages(path)}
    assert found == MAY_IMPORT[package]


@pytest.mark.parametrize("policy", ["paper", "optimal"])
def test_a_plan_imports_neither_torch_nor_flower(policy):
    code = (
        "import sys; from mecfl.testbed.cli import main;"
        f"assert main(['plan', 'policy={policy}']) == 0;"
        "assert not {'torch', 'flwr', 'grpc'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_generated_code_matches_the_proto(tmp_path):
    command = ["-m", "grpc_tools.protoc", "--python_out=.", "--pyi_out=.", "--grpc_python_out=."]
    subprocess.run(
        [sys.executable, *command, f"-Imecfl={ROOT}", "mecfl/common/offload.proto"], check=True
    )
    made = list((tmp_path / "mecfl" / "common").iterdir())
    assert len(made) == 3
    for path in made:
        assert path.read_text() == (ROOT / "common" / path.name).read_text(), "run `make proto`"
