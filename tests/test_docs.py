"""The manual's commands run, its links lead somewhere, and its reference lists what exists."""

import importlib
import re
import subprocess
import sys
import tomllib

import pytest

from relayd.cli import COMMANDS
from relayd.daemon import config, keyfile
from relayd.daemon.options import OPTIONS, SERVICES
from tests.pages import PAGES, ROOT, commands

SHOWN = [(page, arguments) for page in PAGES for _, arguments in commands(page)]
REFERENCE = (ROOT / "docs/commands.md").read_text()


def name_of(case):
    return " ".join(case) if isinstance(case, list) else case.name


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "ping.txt").write_text("0010011000" * 50)
    (tmp_path / "docs").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(("page", "arguments"), SHOWN, ids=name_of)
def test_a_command_that_the_manual_shows_works(page, arguments, folder):
    """Those that need hosts are parsed here, and run by the tests in tests/system."""
    command = importlib.import_module(f"relayd.cli.{arguments[0]}").command
    assert command.make_context(arguments[0], arguments[1:]).params
    if arguments[0] in ("plan", "simulate"):
        if "--compare" in arguments:  # a smaller run
            arguments = [*arguments, "--hops", "2"]
            arguments[arguments.index("--batches") + 1] = "100"
        done = subprocess.run([sys.executable, "-m", "relayd", *arguments], capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        assert done.stdout


def test_the_config_that_the_manual_shows_is_valid(folder):
    text = re.search(r"```toml\n(.*?)```", REFERENCE, re.DOTALL)[1]
    (folder / "node.toml").write_text(text)
    keyfile.create(tomllib.loads(text)["key-file"])
    assert config.load("node.toml").role == "relay"


def test_the_reference_has_every_command_and_every_option_with_its_roles_and_default():
    assert set(re.findall(r"`relayd (\w+)", REFERENCE)) == set(COMMANDS)
    listed = {}
    for name, roles, default in re.findall(
        r"^\| `--([\w-]+)` \| (.+?) \| ?`?([^|]*?)`? \|", REFERENCE, re.MULTILINE
    ):
        words = {"all": ("send", *SERVICES), "all but send": SERVICES}.get(roles, roles.split(", "))
        listed |= {(name, role): default or None for role in words}
    real = {
        (each.name, role): each.default if each.metavar else None for each in OPTIONS for role in each.roles
    }
    assert listed == real


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE) if path.exists() and anchor else []
        anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
        if not path.exists() or (anchor and anchor not in anchors):
            broken.append(f"{target}#{anchor}")
    assert not broken
