"""The code flows one way, and only the curves know what kind they are. docs/contributing.md has the map."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import bayes_pblsgm
from bayes_pblsgm.curves import CURVES
from bayes_pblsgm.results.fit import Fit

ROOT = Path(bayes_pblsgm.__file__).parent
LAYERS = [
    *("__init__", "errors", "threads", "writing", "progress", "data", "curves", "kernel", "model", "inference"),
    *("results", "plots", "html_report", "first_run", "rounds", "separate_fits", "selection", "api", "comparison"),
    *("curve_comparison", "synthetic_data", "example", "study", "cli", "__main__"),
]
# `Fit.report` and `Fit.save` import these when they are called, since those take a whole fit.
UPWARD = {(("results", "fit"), x) for x in [("html_report", "__init__"), ("results", "storage", "saved_parts")]}
TREES = {path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_bytes()) for path in ROOT.rglob("*.py")}


def module_at(parts):
    return next((found for found in (parts, (*parts, "__init__")) if found in TREES), None)


def imports(module):
    """(module, name) of everything imported from this package, inside functions and for type checking too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("bayes_pblsgm") for alias in node.names), module
        if isinstance(node, ast.ImportFrom):
            assert not node.level, module
            package, *parts = node.module.split(".")
            if package == "bayes_pblsgm":
                yield from ((module_at((*parts, x.name)) or module_at(tuple(parts)), x.name) for x in node.names)


def test_each_layer_imports_only_from_those_below():
    pairs = {(module, source) for module in TREES for source, _ in imports(module)} - UPWARD
    assert len(pairs) > 300
    assert not [pair for pair in pairs if LAYERS.index(pair[1][0]) > LAYERS.index(pair[0][0])]


def test_there_is_no_circle_of_imports():
    graph = {module: {source for source, _ in imports(module) if (module, source) not in UPWARD} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


@pytest.mark.parametrize("layer", LAYERS)
def test_no_module_reaches_into_anothers_private_names(layer):
    """But for those of `Fit` and `GrowthModel`, whose underscore only hides them from users."""
    of_libraries = {"_asdict", "_replace", "_fields", "_repr_html_", "_getframe", "_getvalue"}
    public = [*ast.walk(TREES["results", "fit"]), *ast.walk(TREES["api",])]
    of_fit = {*dir(Fit), *(node.attr for node in public if isinstance(node, ast.Attribute))}
    for module, tree in TREES.items():
        if module[0] != layer:
            continue
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and is_private(node.attr)]
        own |= {node.attr for node in attributes if getattr(node.value, "id", None) == "self"}
        assert {node.attr for node in attributes} <= own | of_libraries | of_fit, module
        assert not [name for _, name in imports(module) if is_private(name)], module


def test_no_two_modules_have_the_same_name():
    assert not [name for name, count in Counter(x[-1] for x in TREES if x[-1] != "__init__").items() if count > 1]


def test_only_the_curves_know_their_kind_and_their_parameters():
    """Code that tests a curve's kind has to compare its name or import its class."""
    allowed = {
        ("results", "storage", "format1"),
        ("study", "ranks"),
    }  # A frozen layout, and an independent generator of data.
    words = set(CURVES) | {name for curve in CURVES.values() for name in curve.names}
    generic = {("curves", name) for name in ("__init__", "base", "parameters", "pooled_fit", "time_effects")}
    for module, tree in TREES.items():
        if module[0] == "curves" or module in allowed:
            continue
        assert {source for source, _ in imports(module) if source[0] == "curves"} <= generic, module
        comparisons = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Match)]
        compared = {item.value for node in comparisons for item in ast.walk(node) if isinstance(item, ast.Constant)}
        assert not compared & words, module
