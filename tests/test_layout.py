import ast
import importlib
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

# A name may be added here, but never taken away: users' programs and stored runs have them.
PUBLIC = {
    "mecfl.client.app": ["app"],
    "mecfl.server.app": ["app"],
    "mecfl.server.policies": ["Cell", "History", "Policy", "Terms"],
    "mecfl.server.policies.fedavg": ["FedAvg"],
    "mecfl.server.policies.fixed": ["Fixed"],
    "mecfl.server.policies.optimal": ["Optimal"],
    "mecfl.server.policies.paper": ["Paper"],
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


def test_every_other_module_is_private():
    paths = (path for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py"))
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths}
    names = {f"mecfl.{name}".removesuffix(".__init__") for name in names}
    modules = [importlib.import_module(name) for name in names if "._" not in name]
    offered = {m.__name__: m.__all__ for m in modules if m.__name__.count(".") > 1}
    assert offered == PUBLIC


@pytest.mark.parametrize("policy", ["paper", "optimal"])
def test_a_plan_imports_neither_torch_nor_flower(policy):
    code = (
        "import sys; from mecfl.testbed._cli import main;"
        f"assert main(['plan', 'policy={policy}']) == 0;"
        "assert not {'torch', 'flwr', 'grpc'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_generated_code_matches_the_proto(tmp_path):
    command = ["-m", "grpc_tools.protoc", "--python_out=.", "--pyi_out=.", "--grpc_python_out=."]
    subprocess.run(
        [sys.executable, *command, f"-Imecfl={ROOT}", "mecfl/common/_offload.proto"], check=True
    )
    made = list((tmp_path / "mecfl" / "common").iterdir())
    assert len(made) == 3
    for path in made:
        assert path.read_text() == (ROOT / "common" / path.name).read_text(), "run `make proto`"
