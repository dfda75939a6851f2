"""Runs inside the guest: the checks that install, upgrade and remove relayd, in each of the page's ways."""

import shutil
import sys
from pathlib import Path

from .nodes import ENTRY, INBOX, RECEIVE, RELAY, follow, shell, unit_property
from .page import ROOT, blocks

SOURCE, OLD = ROOT / "source", ROOT / "old"
EXAMPLES = "/usr/share/relayd/examples"

_SITE = f"lib/python3.{sys.version_info.minor}/site-packages"
_PACKAGED, _FROM_SOURCE = Path("/usr/lib/relayd"), Path("/opt/relayd")
_UNITS = Path("/etc/systemd/system")
_KEPT = {"/etc/relayd", "/var/lib/relayd"}


def _follow_beside_the_package(block: str) -> str:
    done = shell(f"cd {ROOT}/dist\n{blocks()[block]}")
    return done.stdout + done.stderr


def _follow_from_source(block: str, clone: Path) -> None:
    """The host has run the block's `python3` lines, in `builds.make_environment`."""
    if not _FROM_SOURCE.exists():
        _FROM_SOURCE.symlink_to(clone / "environment")
    shell(f"cd {clone}\npython3() {{ :; }}\n{blocks(clone)[block]}")


def _left() -> set[str]:
    """Whatever is named after relayd, but for dpkg's own records."""
    places = "/etc /opt /usr/local /usr/bin /usr/share /usr/lib/sys* /var/lib"
    found = shell(f"find {places} -path /var/lib/dpkg -prune -o -name '*relayd*' -prune -print").stdout
    return set(found.split()) | ({str(_PACKAGED)} if _PACKAGED.exists() else set())


def _operators_files() -> dict[Path, tuple[bytes, int, int]]:
    paths = [path for folder in _KEPT for path in Path(folder).rglob("*")] + list(_UNITS.glob("relayd@*.d/*"))
    return {
        path: (path.read_bytes(), path.stat().st_mode, path.stat().st_uid) for path in paths if path.is_file()
    }


def _buffer_limit() -> int:
    return int(Path("/proc/sys/net/core/rmem_max").read_text())


def the_package_installs_and_starts_nothing() -> None:
    assert not shutil.which("cc")
    assert "in place of" not in _follow_beside_the_package("install")
    assert _buffer_limit() == 4 << 20
    assert "relayd" in Path("/etc/passwd").read_text()
    assert shell("systemctl list-units --all --no-legend 'relayd*'").stdout == ""
    assert not list(_UNITS.rglob("relayd*"))


def an_upgrade_restarts_the_running_nodes() -> None:
    pid, marker = RELAY["MainPID"], _PACKAGED / _SITE / "relayd/py.typed"
    marker.write_text("the old release")
    _follow_beside_the_package("upgrade")
    assert marker.read_text() == ""
    assert RELAY["MainPID"] != pid
    assert RELAY.get("/healthz") == "ok\n"
    assert ENTRY["ActiveState"] == "inactive"


def removal_stops_the_nodes_and_keeps_their_files() -> None:
    shell("systemctl start relayd@receive.socket")
    pid, files = RELAY["MainPID"], _operators_files()
    assert {RELAY.folder / "link.key", INBOX / "random.bin"} <= set(files)
    follow("remove")
    assert not Path("/proc", pid).exists()
    assert unit_property("relayd@receive.socket", "ActiveState") == "inactive"
    assert _operators_files() == files
    assert {path for path in _left() if not path.startswith(str(_UNITS))} == _KEPT
    assert (_UNITS / "multi-user.target.wants/relayd@relay.service").is_symlink()


def only_the_operator_deletes_keys_and_received_files() -> None:
    files = _operators_files()
    assert "keeping /var/lib/relayd" in shell("dpkg --purge relayd").stdout
    assert _operators_files() == files
    assert _left() == {*_KEPT, f"{_UNITS}/relayd@receive.socket.d"}
    follow("purge")
    assert not _left()
    assert "relayd" not in Path("/etc/passwd").read_text()


def a_source_install_runs_and_upgrades() -> None:
    shell("echo 212992 > /proc/sys/net/core/rmem_max")
    _follow_from_source("source-install", SOURCE)
    assert _buffer_limit() == 4 << 20
    RECEIVE.follow("configure", clone=SOURCE, EXAMPLES="config", EDITOR="true")
    for block in ("keygen", "start"):
        RECEIVE.follow(block)
    pid = RECEIVE["MainPID"]
    _follow_from_source("source-upgrade", SOURCE)
    assert RECEIVE["MainPID"] != pid
    assert RECEIVE.get("/healthz") == "ok\n"
    assert RECEIVE.program().startswith(f"{_FROM_SOURCE}/")


def removal_of_a_source_install_leaves_nothing() -> None:
    pid = RECEIVE["MainPID"]
    follow("source-remove")
    assert not Path("/proc", pid).exists()
    assert _left() == _KEPT
    follow("purge")
    assert not _left()
    assert "relayd" not in Path("/etc/passwd").read_text()


def release_0_1_0_installs_and_runs() -> None:
    """With a node that has a socket unit and a drop-in, and one that is enabled but stopped."""
    _follow_from_source("install", OLD)
    RECEIVE.follow("configure", clone=OLD, EDITOR="true")
    for block in ("keygen", "socket", "start"):
        RECEIVE.follow(block, clone=OLD, LISTEN=475)
    RELAY.follow("configure", clone=OLD, EDITOR="true")
    shell(f"systemctl enable relayd@relay; echo received > {INBOX}/earlier")
    assert 'version="0.1.0"' in RECEIVE.get("/metrics")


def the_package_takes_over_from_release_0_1_0() -> None:
    files = _operators_files()
    assert "/usr/local/bin/relayd is used in place of" in _follow_beside_the_package("install")
    follow("take-over")
    version = shell("dpkg-query --show --showformat '${Version}' relayd").stdout
    assert f'version="{version}"' in RECEIVE.get("/metrics")
    assert RECEIVE.program() == f"{_PACKAGED}/bin/python"
    assert shutil.which("relayd") == "/usr/bin/relayd"
    assert not _FROM_SOURCE.exists()
    assert _operators_files() == files
    assert RELAY["ActiveState"] == "inactive"
    links = sorted(_UNITS.glob("*.wants/relayd@*"))
    assert [link.name for link in links] == [
        "relayd@receive.service", "relayd@relay.service", "relayd@receive.socket",
    ]  # fmt: skip
    for link in links:
        packaged = f"/usr/lib/systemd/system/relayd@{link.suffix}"
        assert link.samefile(packaged)
        assert Path(unit_property(link.name, "FragmentPath")).samefile(packaged)
        assert unit_property(link.name, "UnitFileState") == "enabled"
    shell(f"relayd send docs/install.md --next 475 --key-file {RECEIVE.folder}/link.key --timeout 200s")
    assert (INBOX / "install.md").read_text() == Path("docs/install.md").read_text()
