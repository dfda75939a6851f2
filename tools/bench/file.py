"""A file through one relay with no loss, beside kcptun, and how time and memory grow with its size."""

import os
import shutil
import socket
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from relayd.lab.processes import ProcessError
from tools import revisions
from tools.bench import peers, transfer
from tools.bench.report import FLAT, Figures, Section, add_ratios, figure, ratio
from tools.bench.rig import Rig, address_of, peak_mib, port_of
from tools.scoreboard.real.file import random_file

GOODPUT, TIME, SENDER, RECEIVER = "Mbit/s", "ns a byte", "sender MiB", "receiver MiB"
_SILENCE = 30.0
_RELEASE = "0.2.0"
_OLD = f"release {_RELEASE}"


def ours(file: Path, release: str = "") -> Figures:
    env = revisions.environment(revisions.build(revisions.RELEASES[release])) if release else None
    with Rig() as rig, tempfile.TemporaryDirectory(dir=file.parent) as output:
        sink, middle, key = rig.address(), rig.address(), ("--key-file", rig.key_file)
        receiver = rig.serve("receive", sink, "--output", output, *key, env=env)
        relay = rig.serve("relay", middle, "--next", sink, *key, env=env)
        rig.ready()
        done = transfer.send(rig, file, Path(output), "--next", middle, *key, env=env)
        return {
            GOODPUT: done.megabits,
            TIME: done.seconds / done.size * 1e9,
            SENDER: done.sender_mib,
            "relay MiB": peak_mib(relay.popen.pid),
            RECEIVER: peak_mib(receiver.popen.pid),
        }


def kcptun(file: Path, every_hop: bool) -> Figures:
    pair, size, copy = peers.kcptun(0, 0, "aes"), file.stat().st_size, file.with_suffix(".copy")
    with ThreadPoolExecutor(1) as pool, Rig() as rig:
        listener = rig.bound(socket.SOCK_STREAM)
        listener.listen()
        listener.settimeout(_SILENCE)
        entrance = address_of(listener)
        for end in [pair.server, pair.client] * 2 if every_hop else [pair.server, None, pair.client]:
            onward, entrance = entrance, rig.address()
            if end:
                rig.peer(entrance, *end(entrance, onward))
            else:
                rig.forwarder(entrance, onward)
        with (
            socket.create_connection(("127.0.0.1", port_of(entrance)), _SILENCE) as out,
            file.open("rb") as data,
        ):
            started = time.monotonic()
            pool.submit(out.sendfile, data)
            _store(listener.accept()[0], copy, size)
            seconds = time.monotonic() - started
    transfer.verify_and_remove(file, copy)
    return {GOODPUT: size * 8 / seconds / 1e6, TIME: seconds / size * 1e9}


def _store(connection: socket.socket, path: Path, size: int) -> None:
    buffer = memoryview(bytearray(1 << 20))
    connection.settimeout(_SILENCE)
    with connection, path.open("wb") as file:
        while file.tell() < size:
            if not (count := connection.recv_into(buffer)):
                raise ProcessError("kcptun closed the connection early")
            file.write(buffer[:count])
        file.flush()
        os.fsync(file.fileno())


def run(section: Section) -> None:
    small, large = section.options.size((400 * 10**6, 4000 * 10**6), (4 * 10**6, 16 * 10**6))
    in_memory = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 2.5 * large
    first, second = f"relayd, {small // 10**6} MB", f"relayd, {large // 10**6} MB"
    others = {"kcptun, through the C forwarder": False, "kcptun on every hop": True}
    with tempfile.TemporaryDirectory(prefix="relayd-bench-", dir="/dev/shm" if in_memory else None) as folder:
        file = random_file(Path(folder), small)
        cases = {first: partial(ours, file)}
        if revisions.in_history(revisions.RELEASES[_RELEASE]):
            cases[_OLD] = partial(ours, file, _RELEASE)
        if section.has("kcptun-client", "kcptun"):
            cases |= {name: partial(kcptun, file, every_hop) for name, every_hop in others.items()}
        rows = section.medians(cases)
        rows |= section.medians({second: lambda: ours(random_file(Path(folder), large))}, 1)
    best = max(others, key=lambda name: figure(rows, name, GOODPUT) or 0)
    add_ratios(rows, GOODPUT, best, "× the better kcptun")
    section.table(
        "A file through one relay, with no loss",
        f"""Encrypted, stored {"in memory (tmpfs)" if in_memory else "on disk"} and compared with the
        original. Start-up is not timed. relayd has default settings; kcptun has `fast3`, AES, wide windows,
        and no FEC or compression, and carries the smaller file. The larger file is sent once. Memory is the
        peak resident.""",
        rows,
    )
    section.at_least("goodput against the better kcptun", ratio(rows, first, best, GOODPUT), 4.0)
    section.at_least(f"goodput against {_OLD}", ratio(rows, first, _OLD, GOODPUT), 1.5)
    for column in (TIME, SENDER, RECEIVER):
        section.at_most(
            f"{column}, the larger file against the smaller", ratio(rows, second, first, column), FLAT
        )
    for column in (SENDER, RECEIVER):
        section.at_most(f"{column} with the larger file", figure(rows, second, column), 200)
