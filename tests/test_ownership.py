"""Only the graph knows its arrays. Other code uses `GraphQueries`, `Graph` and `access`."""

import ast
from pathlib import Path

import pytest

from ripplerec.store.graph.schema import GraphArrays

ROOT = Path(__file__).parents[1]
FOLDERS = ("store", "incremental", "stream", "evaluation", "web", "cli", "benchmarks")
OWNERS = (ROOT / "store" / "graph", ROOT / "store" / "checkpoint")
PRIVATE = {"arrays", "adjacency"}
"""These attributes lead to the arrays, so no object's may be used."""


def is_handle(value, names):
    """Return whether an expression is the `GraphArrays` that kernels are given."""
    if isinstance(value, ast.Attribute):
        return value.attr == "for_kernels"
    return isinstance(value, ast.Name) and value.id in names


def handles_in(function):
    """Return the names that a function's annotations or assignments give to a `GraphArrays`."""
    names = set()
    for node in ast.walk(function):
        if isinstance(node, ast.arg) and node.annotation:
            if "GraphArrays" in ast.unparse(node.annotation):
                names.add(node.arg)
        elif isinstance(node, ast.Assign | ast.AnnAssign | ast.NamedExpr):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            pairs = [(target, node.value)]
            if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
                pairs = zip(target.elts, node.value.elts, strict=False)
            names.update(ast.unparse(name) for name, value in pairs if is_handle(value, names))
    return names


def reaches_in(source):
    """Return the line and the text of each expression that reaches into the graph's arrays."""
    tree = ast.parse(source)
    reaches = set()
    for scope in ast.walk(tree):
        if not isinstance(scope, ast.Module | ast.FunctionDef | ast.AsyncFunctionDef):
            continue
        names = set() if scope is tree else handles_in(scope)
        for node in ast.walk(scope):
            if isinstance(node, ast.Attribute):
                is_field = node.attr in GraphArrays._fields and is_handle(node.value, names)
                if is_field or node.attr in PRIVATE:
                    reaches.add((node.lineno, ast.unparse(node)))
    return sorted(reaches)


@pytest.mark.parametrize(
    ("source", "reach"),
    [
        ("size = len(self._graph.arrays.nodes)", "self._graph.arrays"),
        ("graph.adjacency.edges(node, row)", "graph.adjacency"),
        ("graph.for_kernels.header[0]", "graph.for_kernels.header"),
        ("def kernel(g: GraphArrays): return g.nodes[0].kind", "g.nodes"),
        ("def read(graph): n, g = 0, graph.for_kernels; return g.rows[n]", "g.rows"),
    ],
)
def test_a_reach_into_the_arrays_is_found(source, reach):
    assert reaches_in(source) == [(1, reach)]


def test_the_interfaces_and_other_objects_fields_are_no_reach():
    assert not reaches_in("def kernel(g: GraphArrays, queue): return kind_of(g, queue.header[0])")
    assert not reaches_in("run(graph.for_kernels, graph.kinds(changes.nodes))")


def test_nothing_outside_the_graph_reaches_into_its_arrays():
    paths = [path for folder in FOLDERS for path in sorted((ROOT / folder).rglob("*.py"))]
    assert ROOT / "incremental" / "engine.py" in paths
    reaches = [
        f"{path.relative_to(ROOT)}:{line}: {text}"
        for path in paths
        if not any(map(path.is_relative_to, OWNERS))
        for line, text in reaches_in(path.read_text())
    ]
    assert not reaches, "\n".join(reaches)
