"""The built package, outside the checkout, run as Singularity would run it."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest
from support import REPOSITORY, chimap

pytestmark = pytest.mark.slow

STRANGER = 54321
# Only what the stranger must reach is opened up, and only within this mount namespace.
AS_A_STRANGER = f"""
set -eu
open=$1; shift
while [ "$1" != -- ]; do mkdir -p "$open/$2"; mount --bind -o ro "$1" "$open/$2"; shift 2; done; shift
exec setpriv --reuid {STRANGER} --regid {STRANGER} --clear-groups "$@"
"""


def pip(*words):
    subprocess.run([sys.executable, "-m", "pip", *map(str, words), "--quiet", "--no-deps"], check=True)


@pytest.fixture(scope="module")
def folder():
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture(scope="module")
def from_wheel(folder):
    source = folder / "source"
    shutil.copytree(REPOSITORY / "qsmprep", source / "qsmprep", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(REPOSITORY / name, source)
    pip("wheel", source, "--wheel-dir", folder)
    pip("install", next(folder.glob("*.whl")), "--target", folder / "wheel")
    return folder / "wheel"


@pytest.fixture(scope="module")
def from_git(folder):
    if not (REPOSITORY / ".git").exists():
        pytest.skip("this is not a git checkout")
    pip("install", f"git+{REPOSITORY.as_uri()}", "--target", folder / "git")
    return folder / "git"


def packaged_files(site):
    return {
        path.relative_to(site) for path in (site / "qsmprep").rglob("*") if path.is_file() and path.suffix != ".pyc"
    }


def test_the_wheel_holds_every_file(from_wheel):
    assert packaged_files(from_wheel) == packaged_files(REPOSITORY)


def test_a_git_url_installs_the_weights_and_templates_too(from_git):
    assert {path for path in packaged_files(REPOSITORY) if path.suffix != ".py"} <= packaged_files(from_git)


@pytest.mark.parametrize("origin", ["from_wheel", "from_git"])
def test_it_runs_as_a_stranger_without_home_or_network(origin, folder, small_study, request):
    if os.geteuid() != 0:
        pytest.skip("changing user and network needs root")
    scan = Path(os.environ["QSMPREP_REAL_DATA"]) / "philips" if "QSMPREP_REAL_DATA" in os.environ else small_study
    installed, out = request.getfixturevalue(origin), folder / f"out_{origin}"
    out.mkdir()
    os.chown(out, STRANGER, STRANGER)
    mounts = [sys.base_prefix, "python", sysconfig.get_path("purelib"), "libraries", scan, "bids"]
    environment = [
        f"PYTHONPATH={installed}:{folder}/libraries",
        f"LD_LIBRARY_PATH={folder}/python/lib",
        "HOME=/nonexistent",
        "PYTHONNOUSERSITE=1",
        "PATH=/usr/bin:/bin",
    ]
    run = [
        "env",
        "-i",
        *environment,
        folder / "python/bin/python3",
        installed / "bin/qsmprep",
        folder / "bids",
        out,
        "participant",
        "--nprocs",
        1,
    ]
    words = ["unshare", "--net", "--mount", "sh", "-c", AS_A_STRANGER, "sh", folder, *mounts, "--", *run]
    result = subprocess.run(list(map(str, words)), cwd="/", capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, "")
    assert chimap(out, method="hybrid").any()
    assert "putamen_L" in (out / "sub-01.html").read_text()
