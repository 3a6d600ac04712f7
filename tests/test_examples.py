"""The examples in docstrings run, and give what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

import bayes_pblsgm as pb
from tests import worlds

PACKAGE = Path(pb.__file__).parent


def examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
            yield from (
                found for found in doctest.DocTestFinder().find(importlib.import_module(name)) if found.examples
            )


EXAMPLES = {example.name: example for example in examples()}


def run(example, names):
    """Returns the names that it leaves. It sees only those given, and none of its own module's."""
    example.globs = dict(names)
    with worlds.quietly():
        assert (
            not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, clear_globs=False).failed
        )
    return example.globs


@pytest.fixture(scope="module")
def opening():
    return run(EXAMPLES["bayes_pblsgm"], {})


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "bayes_pblsgm"])
def test_example(name, opening, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(EXAMPLES[name], opening)
