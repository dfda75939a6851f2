"""Installed outside the checkout, from a git URL or the released wheel, relayd works."""

import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tools.released import released
from tests.tools_needed import require

ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {"CFLAGS": "-g0", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}


def run(*command, cwd, **variables):
    environment = ENVIRONMENT | variables
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository of the tracked files as they stand, so nothing that was built in the checkout helps."""
    require("git")
    folder = tmp_path_factory.mktemp("clone")
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    author = "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"
    for command in (("init",), ("add", "."), (*author, "commit", "-m", "Copy")):
        run("git", *command, cwd=folder)
    return folder


def install_and_try(source, folder, **variables):
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=folder)
    python, (packages,) = folder / "venv/bin/python", folder.glob("venv/lib/*/site-packages")
    # This lends it pip and the dependencies. The .pth files there, which lead to the checkout, are not read.
    (packages / "lent.pth").write_text("\n".join(site.getsitepackages()))
    flags = "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--ignore-installed"
    run(python, "-m", "pip", "install", *flags, source, cwd=folder, **variables)
    where = run(python, "-c", "import relayd.native.engine as p; print(p.__file__)", cwd=folder)
    (folder / "note").write_text("hello")
    output = run(folder / "venv/bin/relayd", "demo", "note", "--hops", "1", cwd=folder)
    assert Path(where).is_relative_to(folder / "venv")
    assert output.count("verified") == 4


@pytest.mark.timeout(600)
def test_the_demo_runs_from_a_git_url(clone, tmp_path):
    install_and_try(f"git+{clone.as_uri()}", tmp_path)


@pytest.mark.timeout(600)
def test_the_demo_runs_from_the_wheel_with_no_compiler(tmp_path):
    """`make dist` builds the wheel from the sdist, so this tries the sdist too."""
    install_and_try(released("*.whl"), tmp_path, PATH="/nonexistent")
