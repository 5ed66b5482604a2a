"""Imports run downward only, and never in a circle."""

import ast
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = {"harq_gym": ROOT, "harq_agents": ROOT / "agents", "harq_train": ROOT / "train"}
LOWEST_FIRST = [
    "harq_gym._runtime",
    "harq_gym.registry",
    "harq_gym.traces",
    "harq_gym.link",
    "harq_gym.phy",
    "harq_gym.envs",
    "harq_gym.protocol",
    "harq_gym.interop",
    "harq_gym.mdp",
    "harq_gym.pomdp",
    "harq_gym.policies",
    "harq_gym.solvers",
    "harq_gym.plots",
    "harq_gym.scoring",
    "harq_gym",
    "harq_agents",
    "harq_train.benchmark",
    "harq_train.paper",
    "harq_train.cli",
    "harq_train",
]
# These import by a name that they work out: an old path, or a user's module.
IMPORTING_BY_NAME = {
    "harq_gym._compat", "harq_gym._compat.importing", "harq_agents.imported", "harq_agents.sb3_zip",
    "harq_gym.datasets.specs",
}  # fmt: skip


def sources():
    return {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for package, root in PACKAGES.items()
        for path in (root / package).rglob("*.py")
    }


def import_graph():
    paths = sources()
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    graph[module] |= {
                        submodule if submodule in paths else node.module
                    } & paths.keys()
    return graph


def level(module):
    return next(index for index, prefix in enumerate(LOWEST_FIRST) if module.startswith(prefix))


def test_imports_run_downward():
    graph = import_graph()
    assert "harq_gym.link.block" in graph["harq_gym.envs.kernel"]
    assert [(a, b) for a in graph for b in graph[a] if level(b) > level(a)] == []


def test_no_import_hides_in_a_string():
    texts = {module: path.read_text(encoding="utf-8") for module, path in sources().items()}
    by_name = {
        module
        for module, text in texts.items()
        if re.search("import_module|__import__|resolve_name", text)
    }
    assert {
        module for module in by_name if not module.startswith("harq_train")
    } == IMPORTING_BY_NAME


def test_there_is_no_import_cycle():
    graph = import_graph()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_the_upper_packages_use_only_what_the_core_exports():
    """That is `harq_gym` and the `__all__` of its subpackages, and no underscored attribute."""
    private = "_task", "_channel", "_curve", "_law", "_lanes", "_long_run", "_states"
    offences = []
    for path in [*(ROOT / "agents").rglob("*.py"), *(ROOT / "train").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("harq_gym"):
                module = import_module(node.module)
                offered = [*getattr(module, "__all__", ()), "plots"]
                offences += [(path.name, a.name) for a in node.names if a.name not in offered]
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                offences += [(path.name, node.attr)] * (node.attr in private)
    assert offences == []
