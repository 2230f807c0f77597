"""Imports run one way, as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "mifem_dolfinx"


def documented_order():
    """Returns the packages and modules in the first table of the page, from top to bottom."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    table = page[page.index("\n|") :].split("\n\n")[0]
    names = [row.split("|")[1] for row in table.strip().splitlines()]
    return re.findall(r"`(\w+)(?:/|\.py)`", " ".join(names))


def imports():
    """Returns the modules that each module imports, wherever in it the statements stand."""
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    return {
        module: {
            name.removeprefix("mifem_dolfinx.")
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mifem_dolfinx")
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        & paths.keys()
        for module, path in paths.items()
    }


def test_no_layer_imports_a_later_one_and_no_module_imports_itself_by_a_detour():
    graph, order = imports(), documented_order()
    assert set(order) == {module.split(".")[0] for module in graph}
    layer = {module: order.index(module.split(".")[0]) for module in graph}
    assert [(a, b) for a in graph for b in graph[a] if layer[b] > layer[a]] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_every_module_is_used():
    graph = imports()
    unused = graph.keys() - set().union(*graph.values())
    assert {module for module in unused if not module.endswith("__init__")} == {"run"}


def test_the_tests_are_grouped_like_the_package():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == packages | {"project"}


def test_no_code_asks_which_kind_of_model_or_method_it_has():
    asking = re.compile(r"isinstance\([^)]*FiniteElementModel|\.method is (?!None)")
    assert [path for path in PACKAGE.rglob("*.py") if asking.search(path.read_text("utf-8"))] == []
