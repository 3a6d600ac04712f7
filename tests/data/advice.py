"""Do what a message says, as a Python user and as a shell user would."""

import argparse
import ast
import re
import shlex
import shutil
import subprocess
import warnings

import pytest
from numpy.testing import assert_array_equal

from bayes_pblsgm.cli.data_options import add_data_options, data_from_options
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError

_OPTION = r"""\b([a-z_]+)=([\[{'"T].*?) \((--(?:"[^"]*"|'[^']*'|[^)])+)\)"""


def shell_words(line):
    if shutil.which("sh") is None:
        return shlex.split(line)
    return subprocess.check_output(["sh", "-c", f"printf '%s\\0' {line}"], text=True).split("\0")[:-1]


def parse_flags(path, flags):
    parser = argparse.ArgumentParser()
    add_data_options(parser)
    return parser.parse_args([str(path), *shell_words(flags)])


def run(path, flags):
    """The data that these flags give. Its doubts are left in `warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return data_from_options(parse_flags(path, flags))


def refusal(path, flags):
    with pytest.raises(InputError) as caught:
        run(path, flags)
    return str(caught.value)


def follow(message, path, flags):
    """The data after taking every option that `message` spells out, which must leave no doubt.

    An advised flag takes the place of the same flag in `flags`, as an argument does in Python.
    """
    advised = re.findall(_OPTION, message)
    assert advised, message
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bayes_pblsgm.data.read.read_data", _by_name)
        arguments = data_from_options(parse_flags(path, flags))
    in_python = read_data(**arguments | {name: ast.literal_eval(value) for name, value, _ in advised})

    replaced = {name.replace("_", "-") for name, _, _ in advised}
    kept = [part for part in flags.split("--")[1:] if part.split()[0] not in replaced]
    in_shell = data_from_options(parse_flags(path, " --".join(["", *kept, *(typed[2:] for *_, typed in advised)])))
    assert (in_shell.ids, in_shell.terms, in_shell.warnings) == (in_python.ids, in_python.terms, ())
    assert_array_equal(in_shell.values, in_python.values)
    assert_array_equal(in_shell.times, in_python.times)
    assert_array_equal(in_shell.limits, in_python.limits)
    return in_shell


def _by_name(source, outcomes, time, id, **options):
    return {"source": source, "outcomes": outcomes, "time": time, "id": id, **options}
