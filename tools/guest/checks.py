"""Runs inside the guest: an operator's story, as checks. Each result goes to the second serial port."""

import filecmp
import json
import os
import random
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from . import installs
from .nodes import (
    ENTRY,
    EXIT,
    INBOX,
    NODES,
    RECEIVE,
    RELAY,
    Node,
    copies_in_run,
    follow,
    shell,
    unit_property,
    wait_until,
)
from .traffic import TRAIN, Echoes, arrivals_of_trains, make_room_for_netem, netem, netem_drops

T = TypeVar("T")

SERVER_PORT = 51820  # the example exit's target


def in_parallel(work: Callable[[T], object], items: Sequence[T]) -> None:
    """Two at a time, as the guest has two CPUs."""
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, items))


def send(name: str, size: int = 20_000, port: int = RELAY.port, flags: str = "") -> None:
    """A file in a folder is sent with that folder."""
    file = Path(name)
    file.parent.mkdir(0o750, exist_ok=True)
    file.write_bytes(random.Random(name).randbytes(size))
    file.chmod(0o600 if name.startswith("private") else 0o640)
    key = RELAY.folder / "link.key"
    shell(f"relayd send {file.parts[0]} --next {port} --key-file {key} --timeout 200s {flags}")
    assert filecmp.cmp(name, INBOX / name, shallow=False)


def send_over_netem(name: str, loss: str, per_datagram: bool) -> tuple[float, float]:
    """Returns the share of data packets that the last link lost, and how many went with each drop.

    Where loss is per datagram that is at most one. Control messages are so short that tbf leaves their
    trains whole, so they are not counted.
    """

    def counts() -> tuple[int, int]:
        relay, receiver = (node.status()["traffic"]["forward"] for node in (RELAY, RECEIVE))
        return relay["packets_sent"], receiver["packets_received"]

    before = counts()
    with netem(loss, (RECEIVE.port, RELAY.port), per_datagram):
        send(name, 600_000, flags="--gso on")
        sent, arrived = (now - then for now, then in zip(counts(), before, strict=True))
        drops = netem_drops()
    print(f"    {sent} packets sent, {sent - arrived} lost, in {drops} drops")
    return 1 - arrived / sent, (sent - arrived) / drops


def every_role_is_ready_when_its_start_returns() -> None:
    for node in NODES:
        node.follow("configure", EXAMPLES=installs.EXAMPLES, EDITOR="sed -i s/next.example.net/127.0.0.1/")
    RELAY.follow("keygen")
    for node in NODES[1:]:
        shell(f"cp -p {RELAY.folder}/link.key {node.folder}")
    EXIT.set("workers", 2)
    ENTRY.set("latency", "2s")

    def start(node: Node) -> None:
        node.follow("start")
        assert node.get("/healthz") == "ok\n"
        assert node["UnitFileState"] == "enabled"
        assert f"{node.name} listening on" in node["StatusText"]

    in_parallel(start, NODES)
    assert EXIT.status()["totals"]["workers"] == 2


def a_node_runs_in_its_sandbox() -> None:
    pid = RELAY["MainPID"]
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    assert "0" not in status["Uid"].split()
    assert [int(status[name], 16) for name in ("CapBnd", "NoNewPrivs", "Seccomp")] == [0, 1, 2]
    for folder, read_only in (("run/relayd/relay", True), ("etc", True), ("var/lib/relayd/relay", False)):
        assert bool(os.statvfs(f"/proc/{pid}/root/{folder}").f_flag & os.ST_RDONLY) == read_only, folder
    assert "process_resident_memory_bytes" in RELAY.get("/metrics")


def a_reload_takes_a_good_file() -> None:
    pid = RELAY["MainPID"]
    RELAY.set("gso", "on")
    RELAY.set("rate", "900mbit")
    RELAY.follow("reload")
    assert RELAY.status()["links"]["forward"]["rate_limit"] == 900e6 / 8
    assert RELAY["MainPID"] == pid


def a_reload_fails_on_a_bad_file() -> None:
    pid = RELAY["MainPID"]
    RELAY.set("rate", "fast")
    try:
        assert RELAY.follow("reload", check=False).returncode
    finally:
        RELAY.set("rate", "900mbit")
    wait_until(lambda: 'relayd.toml: rate = "fast"' in RELAY.journal(), "the reason in the journal")
    assert RELAY.status()["links"]["forward"]["rate_limit"] == 900e6 / 8
    assert (RELAY["MainPID"], RELAY["ActiveState"]) == (pid, "active")


def a_file_crosses_netem_that_loses_datagrams() -> None:
    lost, in_a_drop = send_over_netem("random.bin", "20%", per_datagram=True)
    assert 0.13 < lost < 0.27
    assert in_a_drop <= 1


def a_file_crosses_plain_netem_that_loses_trains() -> None:
    assert arrivals_of_trains("20%") == {0, TRAIN}
    lost, _ = send_over_netem("private.bin", "20%", per_datagram=False)
    assert lost > 0.05


def a_file_crosses_netem_that_loses_bursts() -> None:
    lost, in_a_drop = send_over_netem("folder/bursts.bin", "gemodel 6.25% 25%", per_datagram=True)
    assert 0.05 < lost < 0.35
    assert in_a_drop <= 1


def the_operator_reads_files_and_no_keys() -> None:
    def can_read(path: Path) -> bool:
        assert path.exists(), path
        return not shell(f"runuser -u ada -- head -c 0 {path}", check=False).returncode

    shell("useradd ada")
    assert not can_read(INBOX / "random.bin")
    follow("reader", OPERATOR="ada")
    assert can_read(INBOX / "random.bin")
    assert can_read(INBOX / "folder/bursts.bin")
    assert not can_read(INBOX / "private.bin")
    assert not can_read(RELAY.folder / "link.key")


def a_plain_sighup_does_not_claim_to_have_read_the_keys() -> None:
    os.kill(int(ENTRY["MainPID"]), signal.SIGHUP)
    wait_until(lambda: "reload failed" in ENTRY["StatusText"], "the failure")
    assert "by `systemctl reload`" in ENTRY["StatusText"]


def a_key_rotates_with_no_loss() -> None:
    """The exit's last reload also has a change that needs a restart. It fails, and the key still goes."""
    ends = ENTRY, EXIT
    pids = [node["MainPID"] for node in ends]
    ENTRY.follow("new-key")
    shell(f"cp -p {ENTRY.folder}/new.key {EXIT.folder}")
    new_key = (ENTRY.folder / "new.key").read_text()
    with Echoes(ENTRY.port, SERVER_PORT) as echoes:
        for step in ("accept-key", "use-key", "retire-key"):
            for node in ends:
                if (node, step) == (EXIT, "retire-key"):
                    EXIT.set("metrics", 9999)
                    assert EXIT.follow(step, check=False).returncode
                    EXIT.set("metrics", EXIT.port + 5000)
                    assert "a change of metrics needs a restart" in EXIT["StatusText"]
                else:
                    node.follow(step)
                sent = echoes.wait_for_new_answer()
        try:
            wait_until(lambda: echoes.answered >= set(range(sent)), "every datagram's answer")
        except AssertionError as error:
            error.add_note(f"Of {sent}, these had none: {sorted(set(range(sent)) - echoes.answered)}")
            for node in ends:
                error.add_note(f"{node.name}: {node.status()['traffic']}\n{node.journal('warning')}")
            raise
    assert [node["MainPID"] for node in ends] == pids
    copies = copies_in_run(RELAY.folder / "link.key") + copies_in_run(EXIT.folder / "link.key")
    assert not [path for path in copies if "entry" in path or "exit" in path]  # the others may be reloading
    for node in ends:
        assert (node.folder / "link.key").read_text() == new_key
        for traffic in node.status()["traffic"].values():
            assert traffic["drops"]["wrong_key"] == traffic["drops"]["damaged"] == 0


def the_old_key_is_refused_with_a_warning_in_the_journal() -> None:
    flags = f"--next {EXIT.port} --key-file {RELAY.folder}/link.key --timeout 3s"
    assert shell(f"relayd send docs/install.md {flags}", check=False).returncode == 1
    wait_until(lambda: "wrong key" in EXIT.journal("warning"), "a warning")
    assert "wrong key" not in EXIT.journal("err")
    assert "listening on" in EXIT.journal("info")
    assert "listening on" not in EXIT.journal("notice")


def the_watchdog_restarts_a_hung_node() -> None:
    """The exit starts again from the new key alone, so an answer also shows that the entry has it."""
    assert ENTRY["NRestarts"] == EXIT["NRestarts"] == "0"
    os.kill(int(EXIT["MainPID"]), signal.SIGSTOP)
    wait_until(lambda: EXIT["NRestarts"] == "1" and EXIT["ActiveState"] == "active", "a restart")
    assert "Watchdog timeout" in shell("journalctl -o cat -u relayd@exit").stdout
    assert "most recent call first" in EXIT.journal()
    with Echoes(ENTRY.port, SERVER_PORT) as echoes:
        echoes.wait_for_new_answer()


def ip_packets_cross_devices_that_were_made_beforehand() -> None:
    """Both ends share the guest's routes, so the packet is between addresses that the guest does not have.

    Neither end has a key file any longer, so they use the key of the user `relayd`.
    """
    EXIT.set("workers", None)
    EXIT.set("listen", EXIT.port)
    for node in (ENTRY, EXIT):
        node.set("key-file", None)
    ends = (ENTRY, "10.9.0.2/24"), (EXIT, "10.9.1.1/24")
    in_parallel(lambda end: end[0].follow("tun", DEVICE=f"{end[0].name}0", ADDRESS=end[1]), ends)
    shell("ip route add 10.9.2.0/24 dev exit0")  # a network behind the entry

    def has_crossed() -> bool:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)
            sock.bind(("10.9.2.2", 0))
            sock.sendto(b"hello", ("10.9.0.77", 9))
        return int(Path("/sys/class/net/exit0/statistics/rx_packets").read_text()) > 0

    wait_until(has_crossed, "a packet at the exit's device")
    assert "MTU" not in ENTRY.journal()
    assert "/var/lib/relayd/.local/state/relayd/user.key" in EXIT.journal()


def a_stop_is_clean() -> None:
    shell("systemctl stop relayd@entry relayd@exit")
    for node in (ENTRY, EXIT):
        assert (node["Result"], node["ExecMainStatus"]) == ("success", "0")


def a_one_way_file_arrives_and_its_counter_is_kept_apart_from_the_files() -> None:
    RECEIVE.set("one-way", True)
    shell("systemctl restart relayd@receive")
    flags = f"--next {RECEIVE.port} --key-file {RELAY.folder}/link.key --one-way --loss 10% --hops 1"
    shell(f"relayd send docs/ip.md {flags}")
    wait_until((INBOX / "ip.md").exists, "the file")
    assert filecmp.cmp("docs/ip.md", INBOX / "ip.md", shallow=False)
    (folder,) = {path.parent for path in INBOX.parent.rglob("one-way*")}
    assert folder == INBOX.parent / ".local/state/relayd"


def the_first_packet_starts_a_node_with_a_socket_unit() -> None:
    RECEIVE.follow("socket", LISTEN=475)  # which the node has no right to bind
    assert RECEIVE["ActiveState"] == "inactive"
    send("activated.bin", port=475)
    assert RECEIVE["ActiveState"] == "active"


def a_socket_that_is_wider_than_listen_is_refused_and_not_tried_again() -> None:
    """Neither by Restart=, nor by the socket unit while a packet waits."""
    shell("systemctl stop relayd@receive")
    RECEIVE.set("listen", f"127.0.0.1:{RECEIVE.port}")
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(b"wake up", ("127.0.0.1", 475))
        wait_until(lambda: RECEIVE["ActiveState"] == "failed", "the failure")
        wait_until(lambda: unit_property("relayd@receive.socket", "ActiveState") == "inactive", "the socket")
        wait_until(lambda: "widen listen" in RECEIVE.journal("err"), "an error in the journal")
    finally:
        RECEIVE.set("listen", f"[::]:{RECEIVE.port}")
    assert [RECEIVE[name] for name in ("ActiveState", "ExecMainStatus", "NRestarts")] == ["failed", "78", "0"]
    assert RECEIVE.journal().count("widen listen") == 1


# Each list runs in order. The two in the middle use different nodes, and run side by side.
_FIRST = [installs.the_package_installs_and_starts_nothing, every_role_is_ready_when_its_start_returns]
_FILES = [
    a_node_runs_in_its_sandbox,
    a_reload_takes_a_good_file,
    a_reload_fails_on_a_bad_file,
    a_file_crosses_netem_that_loses_datagrams,
    a_file_crosses_plain_netem_that_loses_trains,
    a_file_crosses_netem_that_loses_bursts,
    the_operator_reads_files_and_no_keys,
    a_one_way_file_arrives_and_its_counter_is_kept_apart_from_the_files,
    the_first_packet_starts_a_node_with_a_socket_unit,
    a_socket_that_is_wider_than_listen_is_refused_and_not_tried_again,
]
_TUNNEL = [
    a_plain_sighup_does_not_claim_to_have_read_the_keys,
    a_key_rotates_with_no_loss,
    the_old_key_is_refused_with_a_warning_in_the_journal,
    the_watchdog_restarts_a_hung_node,
    ip_packets_cross_devices_that_were_made_beforehand,
    a_stop_is_clean,
]
_REMOVAL = [
    installs.removal_stops_the_nodes_and_keeps_their_files,
    installs.only_the_operator_deletes_keys_and_received_files,
]
_SOURCE = [installs.a_source_install_runs_and_upgrades, installs.removal_of_a_source_install_leaves_nothing]
NEED_HISTORY = [
    installs.the_last_release_installs_and_runs,
    installs.an_upgrade_restarts_the_running_nodes_and_keeps_what_was_stored,
    installs.the_package_takes_over_from_a_source_install,
]
CHECKS = [*_FIRST, *_FILES, *_TUNNEL, *_REMOVAL, *_SOURCE, *NEED_HISTORY]


def _run(checks: Sequence[Callable[[], None]]) -> bool:
    passed = True
    for check in checks:
        started, failure = time.monotonic(), None
        try:
            check()
        except Exception:
            passed = False
            failure = traceback.format_exc() + shell("journalctl -n 25 -u 'relayd@*'", check=False).stdout
        print(f"{time.monotonic() - started:5.0f} s  {check.__name__}: {failure or 'ok'}")
        Path("/dev/ttyS1").write_text(json.dumps([check.__name__, failure]) + "\n")
    return passed


if __name__ == "__main__":
    if "systemd.unit=checks.service" not in Path("/proc/cmdline").read_text():
        sys.exit("these checks install and remove things; run them in a guest, with `python -m tools.guest`")
    make_room_for_netem()
    if _run(_FIRST):  # or the rest would only wait for nodes that are not there
        in_parallel(_run, [_FILES, _TUNNEL])
        _run([*_REMOVAL, *_SOURCE, *(NEED_HISTORY if installs.OLD.exists() else ())])
