"""./run picks a Python that the dependencies have wheels for. The interpreters are stubs, which install nothing."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
only_stubs = pytest.mark.skipif(
    any(any(Path(folder).glob("python3.1[2-4]")) for folder in ("/opt/homebrew/bin", "/usr/local/bin")),
    reason="./run would find a real Python",
)

STUB = """#!/bin/sh
case "$1 $2" in
  "-c "*) exec "{python}" -S -c '
import platform, sys, sysconfig
{prelude}
sys.version_info, sys.platform = {version}, "{system}"
platform.machine, sysconfig.get_platform = lambda: "{machine}", lambda: "win-{machine}"
exec(sys.argv[1])' "$2" ;;
  "-m venv") rm -rf "$4"; mkdir -p "$4/bin"; cp "$0" "$4/bin/python" ;;
  "-m pip") ;;
  *) echo {version[0]}.{version[1]} {machine} ;;
esac
"""


def stub(path, minor, system="linux", machine="x86_64", prelude="import ensurepip, venv"):
    path.parent.mkdir(parents=True, exist_ok=True)
    facts = {"version": (3, minor, 0), "system": system, "machine": machine, "prelude": prelude}
    path.write_text(STUB.format(python=sys.executable, **facts))
    path.chmod(0o755)
    return path


@pytest.fixture
def run(tmp_path):
    """Runs a copy of the script, on a PATH that has only stubs and the commands that it needs."""
    shutil.copy(Path(__file__).parents[1] / "run", tmp_path)
    (tmp_path / "pyproject.toml").touch()
    (tmp_path / "bin").mkdir()
    for tool in ("bash", "cat", "cksum", "cp", "dirname", "mkdir", "rm"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))

    def call(**variables):
        environment = {"PATH": str(tmp_path / "bin"), "HOME": str(tmp_path), **variables}
        return subprocess.run([tmp_path / "run", "python", "-V"], env=environment, capture_output=True, text=True)

    return call


@pytest.mark.parametrize("default", [11, 15])
@pytest.mark.parametrize("supported", [12, 13, 14])
def test_a_default_outside_the_range_is_passed_over(run, tmp_path, default, supported):
    stub(tmp_path / "bin/python3", default)
    stub(tmp_path / f"bin/python3.{supported}", supported)
    assert run().stdout == f"3.{supported} x86_64\n"


def test_an_intel_build_is_passed_over_on_a_mac_that_has_a_native_one(run, tmp_path):
    stub(tmp_path / "bin/python3", 13, "darwin")
    stub(tmp_path / ".pyenv/versions/3.13.0/bin/python3", 13, "darwin", "arm64")
    assert run().stdout == "3.13 arm64\n"


@pytest.mark.parametrize(("named", "chosen"), [(14, 14), (15, 12), (11, 12)])
def test_a_named_python_is_used_only_if_it_is_supported(run, tmp_path, named, chosen):
    stub(tmp_path / "bin/python3", 12)
    result = run(PYTHON=str(stub(tmp_path / "my python", named)))
    assert result.stdout == f"3.{chosen} x86_64\n"
    assert (f"my python is Python 3.{named}" in result.stderr) == (named != chosen)


def test_an_environment_is_made_again_only_if_it_is_unsupported(run, tmp_path):
    stub(tmp_path / ".venv/bin/python", 15)
    stub(tmp_path / "bin/python3", 13)
    first = run()
    assert first.stdout == "3.13 x86_64\n" and ".venv/bin/python is Python 3.15" in first.stderr
    stub(tmp_path / "bin/python3", 12)
    second = run()
    assert (second.stdout, second.stderr) == (first.stdout, "")


@only_stubs
@pytest.mark.parametrize(
    ("facts", "cause"),
    [
        ((11,), "is Python 3.11, which is too old"),
        ((15,), "is Python 3.15, for which nutpie has no wheel"),
        ((13, "darwin"), "is built for Intel Macs, for which llvmlite has no wheel"),
        ((13, "win32", "arm64"), "is built for Windows on ARM, for which nutpie has no wheel"),
        ((13, "linux", "x86_64", 'sys.modules["ensurepip"] = None'), "does not run, or lacks the venv or ensurepip"),
    ],
)
def test_the_error_names_the_cause_and_nothing_is_deleted(run, tmp_path, facts, cause):
    stub(tmp_path / "bin/python3", *facts)
    earlier = stub(tmp_path / ".venv/bin/python", 15)
    result = run()
    assert result.returncode == 1 and "Python 3.12 to 3.14" in result.stderr and f"python3 {cause}" in result.stderr
    assert "(3, 15, 0)" in earlier.read_text() and "Installing" not in result.stderr
