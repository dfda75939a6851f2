"""What `make dist` leaves, and what is in the Debian package. The guest installs that package."""

import os
import re
import subprocess
import tarfile
from importlib.util import cache_from_source
from pathlib import Path

import pytest

from relayd import __version__
from relayd.cli import COMMANDS
from tests.tools.released import released
from tests.tools_needed import require
from tools.package import archive

pytestmark = pytest.mark.timeout(600)

ROOT = Path(__file__).parents[2]


def output(*command, **variables):
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    output("dpkg-deb", "--extract", released("*.deb"), folder)
    return folder


@pytest.fixture(scope="module")
def libraries(tree):
    (folder,) = tree.glob("usr/lib/relayd/lib/*/site-packages")
    return folder


def test_dist_has_one_sdist_one_portable_wheel_and_one_package():
    names = [
        released(f"relayd-{__version__}.tar.gz"),
        released(f"relayd-{__version__}-cp311-abi3-manylinux*.whl"),
        released(f"relayd_{__version__}_*.deb"),
    ]
    assert set(names[0].parent.iterdir()) == set(names)


def test_the_sdist_has_what_builds_the_package():
    with tarfile.open(released("*.tar.gz")) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    assert {
        "Makefile",
        "tools/package/debian/postinst",
        "systemd/relayd@.service",
        "config/relay.toml",
    } <= names


def test_the_package_depends_on_its_own_python_and_on_libcrypto(libraries):
    depends = output("dpkg-deb", "--field", released("*.deb"), "Depends")
    assert {libraries.parent.name, "libssl3", "libc6", "libstdc++6", "systemd"} <= set(
        re.split("[ ,]", depends)
    )


def test_the_maintainer_is_the_one_that_the_build_was_given():
    maintainer = output("dpkg-deb", "--field", released("*.deb"), "Maintainer")
    assert maintainer == "Test Builder <builder@example.invalid>\n"


def test_debemail_may_hold_the_name_too(monkeypatch):
    monkeypatch.delenv("DEBFULLNAME", raising=False)
    monkeypatch.setenv("DEBEMAIL", "Test Builder <builder@example.invalid>")
    assert archive.maintainer() == "Test Builder <builder@example.invalid>"


def test_every_file_is_roots_and_only_root_can_write_it():
    for line in output("dpkg-deb", "--contents", released("*.deb")).splitlines():
        assert re.match(r"(-rw-r--r--|[-d]rwxr-xr-x|lrwxrwxrwx) root/root ", line), line


def test_the_package_has_the_examples_and_the_monitoring_files(tree):
    packaged = {path.name for path in (tree / "usr/share/relayd/examples").iterdir()}
    assert packaged == {path.name for path in (ROOT / "config").iterdir()} - {"relayd-alerts.test.yml"}


def test_every_module_has_byte_code_that_python_will_use(libraries):
    modules = list(libraries.rglob("*.py"))
    assert libraries / "relayd/cli/run.py" in modules
    for module in modules:
        (compiled,) = Path(cache_from_source(module)).parent.glob(f"{module.stem}.cpython-*.pyc")
        header = compiled.read_bytes()[:12]
        by_hash = header[4] & 1  # as when SOURCE_DATE_EPOCH is set
        assert by_hash or int.from_bytes(header[8:], "little") == int(module.stat().st_mtime), module


def test_the_copyright_file_has_the_licence_of_every_library(tree, libraries):
    text = (tree / "usr/share/doc/relayd/copyright").read_text()
    assert text.startswith((ROOT / "LICENSE").read_text())
    licences = [path for path in libraries.glob("*.dist-info/**/LICENSE*") if path.is_file()]
    assert len(licences) >= len(list(libraries.glob("*.dist-info")))
    for path in licences:
        assert path.read_text() in text, path


def test_every_command_has_a_man_page(tree):
    require("man")

    def man(name):
        return output("man", "--warnings", "--manpath", tree / "usr/share/man", name, MANWIDTH="400")

    assert re.findall(r"See relayd-(\w+)\(1\)", man("relayd")) == list(COMMANDS)
    pages = {name: man(f"relayd-{name}") for name in COMMANDS}
    assert all(f"relayd {name} [OPTIONS]" in page for name, page in pages.items())
    assert "--key-file FILE" in pages["send"]


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_a_shell_completes_an_option(tree, libraries, tmp_path, shell):
    require(shell)
    program = tmp_path / "relayd"
    program.write_text(f'#!/bin/sh\nexec /usr/bin/python3 {tree}/usr/bin/relayd "$@"\n')
    program.chmod(0o755)
    share = tree / "usr/share"
    script = {
        "bash": f". {share}/bash-completion/completions/relayd; COMP_WORDS=(relayd send --key); COMP_CWORD=2;"
        "_relayd_completion relayd; echo $COMPREPLY",
        # zsh's _describe works only in its line editor, so this one prints what it is offered.
        "zsh": f"fpath=({share}/zsh/vendor-completions); autoload _relayd; _describe() {{ echo ${{(P)3}} }};"
        "words=(relayd send --key); CURRENT=3; _relayd; true",
        "fish": f"set fish_complete_path {share}/fish/vendor_completions.d; complete -C 'relayd send --key'",
    }[shell]
    variables = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "PYTHONPATH": str(libraries),
        "HOME": str(tmp_path),
    }
    assert output(shell, "-c", script, **variables).startswith("--key-file")
