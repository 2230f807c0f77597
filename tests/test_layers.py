"""Imports run one way, as docs/architecture.md says."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "mifem_dolfinx"
ORDER = [
    *["version", "arrays", "errors", "files", "writing", "process", "stack", "cache", "compiler"],
    *["options", "estimator", "parallel", "mesh", "problem", "inputs", "solve", "checkpoint"],
    *["report", "planning", "fields", "driver", "rates", "meshing", "api", "study", "cli", "run"],
    "__init__",
]


def imports():
    """Of each module, wherever in it they stand."""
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
    graph = imports()
    layer = {module: ORDER.index(module.split(".")[0]) for module in graph}
    assert [(a, b) for a in graph for b in graph[a] if layer[b] > layer[a]] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_every_module_is_used():
    graph = imports()
    unused = graph.keys() - set().union(*graph.values())
    assert {module for module in unused if not module.endswith("__init__")} == {"run"}
