"""Runs inside the guest: the checks that install, upgrade and remove relayd, in each of the page's ways."""

import shutil
from pathlib import Path

from .nodes import INBOX, RECEIVE, RELAY, copies_in_run, follow, shell, unit_property
from .page import ROOT, blocks

SOURCE, OLD = ROOT / "source", ROOT / "old"
EXAMPLES = "/usr/share/relayd/examples"

_PACKAGED, _FROM_SOURCE = Path("/usr/lib/relayd"), Path("/opt/relayd")
_UNITS = Path("/etc/systemd/system")
_KEPT = {"/etc/relayd", "/var/lib/relayd"}
_BUFFER_LIMITS = Path("/proc/sys/net/core/rmem_max"), Path("/proc/sys/net/core/wmem_max")
_SMALL, _ENOUGH, _LARGE = 212992, 4 << 20, 25 << 20  # bytes: Linux's default, relayd's need and an admin's


def _follow_beside_the_package(block: str, folder: Path = ROOT / "dist") -> str:
    done = shell(f"cd {folder}\n{blocks()[block]}")
    return done.stdout + done.stderr


def _follow_from_source(block: str) -> None:
    """The host has run the block's `python3` lines, in `builds.make_environment`."""
    if not _FROM_SOURCE.exists():
        _FROM_SOURCE.symlink_to(SOURCE / "environment")
    shell(f"cd {SOURCE}\npython3() {{ :; }}\n{blocks()[block]}")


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


def _set_buffer_limits(*sizes: int) -> None:
    for limit, size in zip(_BUFFER_LIMITS, sizes, strict=True):
        limit.write_text(str(size))


def _buffer_limits() -> list[int]:
    return [int(limit.read_text()) for limit in _BUFFER_LIMITS]


def _check_buffer_limits_at_a_boot() -> None:
    """This runs the units that a boot would. The host's own setting is in a file that sorts first."""
    assert "relayd-buffers.service" in unit_property("sysinit.target", "Wants")
    (own := Path("/etc/sysctl.d/10-own.conf")).write_text(f"net.core.rmem_max = {_LARGE}\n")
    _set_buffer_limits(_SMALL, _SMALL)
    units = "systemd-sysctl.service relayd-buffers.service"
    shell(f"systemctl stop {units}")
    # Only one transaction keeps them in order, as at a boot. systemctl would make one for each.
    shell(f"systemd-run --wait --quiet --property 'Wants={units}' --property 'After={units}' true")
    own.unlink()
    assert _buffer_limits() == [_LARGE, _ENOUGH]


def the_package_installs_and_starts_nothing() -> None:
    assert not shutil.which("cc")
    _set_buffer_limits(_LARGE, _SMALL)
    assert "in place of" not in _follow_beside_the_package("install")
    assert _buffer_limits() == [_LARGE, _ENOUGH]
    _check_buffer_limits_at_a_boot()
    assert "relayd" in Path("/etc/passwd").read_text()
    assert shell("systemctl list-units --all --no-legend 'relayd@*'").stdout == ""
    assert not list(_UNITS.rglob("relayd*"))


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
    _set_buffer_limits(_SMALL, _LARGE)
    _follow_from_source("source-install")
    assert _buffer_limits() == [_ENOUGH, _LARGE]
    _check_buffer_limits_at_a_boot()
    RECEIVE.follow("configure", EXAMPLES=SOURCE / "config", EDITOR="true")
    for block in ("keygen", "start"):
        RECEIVE.follow(block)
    pid = RECEIVE["MainPID"]
    _follow_from_source("source-upgrade")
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


def the_last_release_installs_and_runs() -> None:
    """With a node that has a socket unit and a drop-in, and one that is enabled but stopped."""
    _follow_beside_the_package("install", OLD)
    for node in (RECEIVE, RELAY):
        node.follow("configure", EXAMPLES=EXAMPLES, EDITOR="true")
    for block in ("keygen", "socket", "start"):
        RECEIVE.follow(block, LISTEN=475)
    shell(f"systemctl enable relayd@relay; echo received > {INBOX}/earlier")


def an_upgrade_restarts_the_running_nodes_and_keeps_what_was_stored() -> None:
    pid, files = RECEIVE["MainPID"], _operators_files()
    _follow_beside_the_package("upgrade")
    assert RECEIVE["MainPID"] != pid
    assert RELAY["ActiveState"] == "inactive"
    assert _operators_files() == files
    assert not copies_in_run(RECEIVE.folder / "link.key")
    _check_buffer_limits_at_a_boot()
    shell(f"relayd send docs/install.md --next 475 --key-file {RECEIVE.folder}/link.key --timeout 200s")
    assert (INBOX / "install.md").read_text() == Path("docs/install.md").read_text()


def the_package_takes_over_from_a_source_install() -> None:
    _follow_from_source("source-install")
    shell("systemctl reenable relayd@receive relayd@relay relayd@receive.socket")
    assert (_UNITS / "multi-user.target.wants/relayd@relay.service").samefile(_UNITS / "relayd@.service")
    pid, files = RECEIVE["MainPID"], _operators_files()
    said = shell("/var/lib/dpkg/info/relayd.postinst configure").stderr
    assert "/usr/local/bin/relayd is used in place of" in said
    follow("take-over")
    assert RECEIVE["MainPID"] != pid
    assert RECEIVE.get("/healthz") == "ok\n"
    assert not list(_UNITS.rglob("relayd-buffers.service"))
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
