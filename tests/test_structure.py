"""The rules of docs/architecture.md that `lint-imports` cannot see."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import magg
from magg import models
from magg.kinds import KINDS

ROOT = Path(magg.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
TREES = {name: ast.parse(path.read_text()) for name, path in FILES.items()}
WITHOUT_TENSORFLOW = (
    *("magg.kinds", "magg.geometry", "magg.io", "magg.bags", "magg.priors", "magg.protocols"),
    *(
        "magg.protocols.methods",
        "magg.storage",
        "magg.simulate",
        "magg.plots",
        "magg.report.results",
    ),
    *("magg.app.cli", "magg.app.config", "magg.app.inputs", "magg.app.outputs"),
    *("magg.compute", "magg.app.forecast"),
)


def nodes(kind, inside=("magg",), outside=()):
    for name, tree in TREES.items():
        if name.startswith(inside) and not name.startswith(outside):
            yield from ((name, node) for node in ast.walk(tree) if isinstance(node, kind))


def shown(found):
    return [f"{name}: {ast.unparse(node)}" for name, node in found]


def test_no_import_leads_back_even_through_a_package():
    graph = {name: set() for name in FILES}
    for name, node in nodes(ast.ImportFrom):
        package = name if FILES[name].stem == "__init__" else name.rpartition(".")[0]
        source = resolve_name("." * node.level + (node.module or ""), package)
        for alias in node.names:
            graph[name] |= {f"{source}.{alias.name}"} & set(FILES) or {source} & set(FILES)
    assert "magg.geometry.landscape" in graph["magg.bags.data"]  # under TYPE_CHECKING
    assert "magg.bags.batches" in graph["magg.bags.data"]  # inside a function
    TopologicalSorter(graph).prepare()  # raises at a circle, and lists it


def test_nothing_outside_the_kinds_branches_on_a_kinds_name():
    def names_one(node):
        parts = [*ast.walk(node)]
        return any(isinstance(part, ast.Constant) and part.value in KINDS for part in parts)

    def is_by_kind(node):
        keys = [key.value for key in node.keys if isinstance(key, ast.Constant)]
        return len(set(keys) & set(KINDS)) > 1

    comparisons = nodes(ast.Compare | ast.MatchValue, outside="magg.kinds")
    found = [(n, c) for n, c in comparisons if names_one(c) and "kind" in ast.unparse(c)]
    found += [(n, table) for n, table in nodes(ast.Dict, outside="magg.kinds") if is_by_kind(table)]
    assert shown(found) == []


def test_only_the_protocols_ask_what_a_model_is():
    askers = (
        "magg.maps",
        "magg.training",
        "magg.evaluation",
        "magg.report",
        "magg.app",
        "magg.storage",
    )
    found = []
    for name, call in nodes(ast.Call, askers):
        if ast.unparse(call.func) in ("isinstance", "hasattr"):
            words = {part.id for part in ast.walk(call) if isinstance(part, ast.Name)}
            found += [(name, call)] * bool(words & {"model", "gp", "posterior", *models.__all__})
    assert shown(found) == []


def test_the_default_model_passes_no_bare_fraction_by_position():
    found = [
        (name, call)
        for name, call in nodes(ast.Call, "magg.defaults")
        for argument in call.args
        for part in ast.walk(argument)
        if isinstance(part, ast.Constant) and isinstance(part.value, float)
    ]
    assert shown(found) == []


def test_readers_and_compute_use_no_private_name_of_a_library():
    own = {"self", "cls", "compute", "current()"}, {"_replace", "_asdict", "_fields"}
    found = [
        (name, node)
        for name, node in nodes(ast.Attribute, ("magg.io", "magg.compute"))
        if node.attr[0] == "_" != node.attr[1]
        and not (ast.unparse(node.value) in own[0] or node.attr in own[1])
    ]
    found += [(n, i) for n, i in nodes(ast.ImportFrom) if not i.level and "._" in i.module]
    assert shown(found) == []


@pytest.mark.slow
def test_inputs_kinds_and_protocols_load_without_tensorflow():
    needing = "magg.bags.batches", "magg.storage.models", "magg.storage.networks"
    names = [name for name in FILES if name.startswith(WITHOUT_TENSORFLOW) and name not in needing]
    code = f"import sys; sys.modules['tensorflow'] = None; import {', '.join(names)}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
