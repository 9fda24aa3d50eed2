import ast
import graphlib
import importlib
import subprocess
import sys
from collections import defaultdict

import pytest
from harness import ROOT

import mecfl

MAY_IMPORT = {
    "common": {"common"},
    "client": {"common", "client"},
    "server": {"common", "server"},
    "testbed": {"common", "client", "server", "testbed"},
}

# A name may be added here, but never taken away: users' programs and stored runs have them.
PUBLIC = {
    "mecfl.client.app": ["app"],
    "mecfl.client.local": ["Context", "LocalRule"],
    "mecfl.client.local.scaffold": ["Scaffold"],
    "mecfl.client.local.sgd": ["Sgd"],
    "mecfl.server.aggregation.median": ["median"],
    "mecfl.server.aggregation.trimmed_mean": ["trimmed_mean"],
    "mecfl.server.app": ["app"],
    "mecfl.server.aggregation": ["Aggregation"],
    "mecfl.server.aggregation.adam": ["Adam"],
    "mecfl.server.aggregation.mean": ["Mean"],
    "mecfl.server.aggregation.momentum": ["Momentum"],
    "mecfl.server.aggregation.yogi": ["Yogi"],
    "mecfl.server.selection": ["Cell", "History", "Selection"],
    "mecfl.server.selection.all": ["All"],
    "mecfl.server.selection.best_channel": ["BestChannel"],
    "mecfl.server.selection.fedcs": ["FedCS"],
    "mecfl.server.selection.battery": ["MostBattery"],
    "mecfl.server.selection.oort": ["Oort"],
    "mecfl.server.selection.random": ["Random"],
    "mecfl.server.selection.round_robin": ["RoundRobin"],
    "mecfl.server.policies.least_energy": ["LeastEnergy"],
    "mecfl.server.policies": ["Cell", "EdgeTerms", "History", "Policy", "Terms", "price"],
    "mecfl.server.policies.central": ["Central"],
    "mecfl.server.policies.hybrid": ["Hybrid"],
    "mecfl.server.policies.fedavg": ["FedAvg"],
    "mecfl.server.policies.fixed": ["Fixed"],
    "mecfl.server.policies.optimal": ["Optimal"],
    "mecfl.server.policies.paper": ["Paper"],
    "mecfl.server.policies.warm_start": ["WarmStart"],
}


FLOWERS_PUBLIC_MODULES = {
    "flwr",
    "flwr.app",
    "flwr.clientapp",
    "flwr.serverapp",
    "flwr.serverapp.strategy",
    "flwr.simulation",
}
SOURCES = sorted(path for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py"))
MODULES = [
    ".".join(["mecfl", *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(".__init__")
    for path in SOURCES
]


def imports(path):
    """(module, name) for each import in the file. A plain `import module` has no name."""
    package = ["mecfl", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            module = ".".join([*base, *filter(None, [node.module])])
            yield from ((module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)


def own_imports(path):
    """Each import from mecfl, as a path such as ["common", "_cost", "cell", "Cell"]."""
    names = ([*module.split("."), name] for module, name in imports(path))
    return [n[1:] for n in names if n[0] == "mecfl" and n[1] in MAY_IMPORT]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    found = {name[0] for path in (ROOT / package).rglob("*.py") for name in own_imports(path)}
    assert found == MAY_IMPORT[package]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_cycle_joins_the_folders_and_files_of_a_package(package):
    needs = defaultdict(set)
    for path in (ROOT / package).rglob("*.py"):
        part = path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        needs[part] |= {name[1] for name in own_imports(path) if name[0] == package} - {part}
    assert any(needs.values())
    graphlib.TopologicalSorter(needs).prepare()


RESOURCES = [
    "common._cost", "common._machines",
    "server._scheduling", "server._planning", "server.policies", "server.selection",
]  # fmt: skip
LEARNING = ["common._learning", "client.local", "server.aggregation", "server._aggregation"]


def imported_by(half):
    """The modules that a new process has after it imports all of these parts."""
    own = [name for name in MODULES if is_in(name, half)]
    code = f"import sys, {', '.join(own)}; print(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def is_in(module, half):
    return any(f"{module}.".startswith(f"mecfl.{part}.") for part in half)


def test_the_resource_half_imports_neither_torch_nor_flower_nor_learning():
    found = imported_by(RESOURCES)
    assert "mecfl.common._cost.charge" in found
    assert not [name for name in found if name in ("torch", "flwr") or is_in(name, LEARNING)]


@pytest.mark.slow
def test_parts_costs_and_the_protocol_import_no_hydra():
    found = imported_by(["common._parts", "common._cost", "common._protocol"])
    assert "mecfl.common._protocol.join" in found
    assert not {"hydra", "omegaconf"} & set(found)


@pytest.mark.slow
def test_the_learning_half_imports_nothing_of_the_resource_half():
    found = imported_by(LEARNING)
    assert "torch" in found
    assert not [name for name in found if is_in(name, RESOURCES)]


def test_every_public_class_explains_each_of_its_fields():
    for module, names in PUBLIC.items():
        for name in set(names) - {"app"}:
            thing = getattr(importlib.import_module(module), name)
            assert thing.__doc__, name
            own = vars(thing).get("__annotations__", {}) if isinstance(thing, type) else {}
            fields = [key for key, kind in own.items() if "ClassVar" not in str(kind)]
            assert not [key for key in fields if f"{key}:" not in thing.__doc__], name


def test_only_one_folder_imports_flowers_internals():
    def is_internal(module, name):
        if module.partition(".")[0] != "flwr":
            return False
        if module not in FLOWERS_PUBLIC_MODULES:
            return True
        if not name or f"{module}.{name}" in FLOWERS_PUBLIC_MODULES:
            return False
        return module == "flwr" or name not in importlib.import_module(module).__all__

    users = {path.parent for path in SOURCES if any(is_internal(*one) for one in imports(path))}
    assert users == {ROOT / "common/_flower"}


def test_folders_say_what_they_are_for():
    for folder in {path.parent for path in SOURCES}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert "Cell" in places
    assert not {name: paths for name, paths in places.items() if len(paths) > 1}


def test_every_other_module_is_private():
    modules = [importlib.import_module(name) for name in MODULES if "._" not in name]
    offered = {m.__name__: m.__all__ for m in modules if m.__name__.count(".") > 1}
    assert offered == PUBLIC
    names = [
        "ComparisonResult",
        "EnergyAware",
        "InputError",
        "RunError",
        "RunResult",
        "compare",
        "energy_mod",
        "load",
        "offload",
        "plan",
        "run",
    ]
    assert [getattr(mecfl, name).__name__ for name in mecfl.__all__] == names


@pytest.mark.slow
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
        [sys.executable, *command, f"-Imecfl={ROOT}", "mecfl/common/_protocol/offload.proto"],
        check=True,
    )
    made = list((tmp_path / "mecfl/common/_protocol").iterdir())
    assert len(made) == 3
    for path in made:
        assert path.read_text() == (ROOT / "common/_protocol" / path.name).read_text(), (
            "run `make proto`"
        )


def test_counting_work_needs_nothing_else_of_mecfl():
    assert not list(imports(ROOT / "common/_learning/__init__.py"))
    assert not [m for m, _ in imports(ROOT / "common/_learning/work.py") if m.startswith("mecfl")]


@pytest.mark.slow
def test_no_import_and_no_run_changes_torchs_threads_or_the_logging():
    code = f"""
import logging, torch, mecfl
def state():
    loggers = logging.root, logging.getLogger("mecfl")
    return torch.get_num_threads(), [(one.level, one.handlers[:]) for one in loggers]
torch.set_num_threads(3)
before = state()
for name in {MODULES}:
    __import__(name)
    assert state() == before, name
during = []
job = ["method=dp_fedavg", "rounds=1", "cell.devices=2", "report=false"]
mecfl.run(job, lambda _: during.append(torch.get_num_threads()))
assert (during, state()) == ([1], before), state()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
