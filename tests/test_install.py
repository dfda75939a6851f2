"""Installed outside the checkout, from a wheel, an sdist or a git URL, relayd works."""

import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tools_needed import require

ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {"PIP_DISABLE_PIP_VERSION_CHECK": "1"}


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True, check=False)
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


@pytest.fixture(scope="module")
def sources(clone, tmp_path_factory):
    built = tmp_path_factory.mktemp("built")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", built, cwd=clone)
    (wheel,), (sdist,) = built.glob("*-abi3-*.whl"), built.glob("*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{clone.as_uri()}"}


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_the_demo_runs_after_installing_from(kind, sources, tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    python, (packages,) = tmp_path / "venv/bin/python", tmp_path.glob("venv/lib/*/site-packages")
    # This lends it pip and the dependencies. The .pth files there, which lead to the checkout, are not read.
    (packages / "lent.pth").write_text("\n".join(site.getsitepackages()))
    flags = "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--ignore-installed"
    run(python, "-m", "pip", "install", *flags, sources[kind], cwd=tmp_path)
    where = run(python, "-c", "import relayd.native.packets as p; print(p.__file__)", cwd=tmp_path)
    assert Path(where).is_relative_to(packages)
    (tmp_path / "note").write_text("hello")
    output = run(tmp_path / "venv/bin/relayd", "demo", "note", "--hops", "1", cwd=tmp_path)
    assert output.count("verified") == 4
