"""Loss on the guest's loopback, and an application to put through a tunnel."""

import json
import select
import socket
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from .nodes import shell, wait_until

TRAIN = 10  # datagrams
_UDP_SEGMENT = 103


def make_room_for_netem() -> None:
    """Once, before any traffic: while a device's root qdisc is being changed, it drops every packet."""
    shell(f"tc qdisc add dev lo root handle 1: prio priomap{' 2' * 16}")


@contextmanager
def netem(loss: str, ports: tuple[int, int], per_datagram: bool) -> Iterator[None]:
    """Lose UDP to and from two ports. What goes to the first has a netem of its own, for `netem_drops`."""
    lines = []
    for band in (1, 2):
        parent = f"1:{band}"
        if per_datagram:
            lines.append(
                f"qdisc add dev lo parent {parent} handle {band}0: tbf rate 1gbit burst 1600 limit 4m"
            )
            parent = f"{band}0:1"
        lines.append(f"qdisc add dev lo parent {parent} handle {band}1: netem limit 20000 loss {loss}")
    for port in ports:
        for end in ("dport", "sport"):
            band = 1 if (end, port) == ("dport", ports[0]) else 2
            match = f"match ip protocol 17 0xff match ip {end} {port} 0xffff"
            lines.append(f"filter add dev lo parent 1: protocol ip u32 {match} flowid 1:{band}")
    try:
        shell('echo "$LINES" | tc -batch -', LINES="\n".join(lines))
        yield
    finally:
        undo = "filter del dev lo parent 1:", *(f"qdisc del dev lo parent 1:{band}" for band in (1, 2))
        shell('echo "$LINES" | tc -batch -', LINES="\n".join(undo))


def netem_drops() -> int:
    """On the way to the first port. A GSO train that is dropped whole counts once."""
    qdiscs = json.loads(shell("tc -json -statistics qdisc show dev lo").stdout)
    return int(next(qdisc["drops"] for qdisc in qdiscs if qdisc["handle"] == "11:"))


def arrivals_of_trains(loss: str) -> set[int]:
    """Send GSO trains through a plain netem, and return how many datagrams of each one arrived."""
    trains = range(100)  # at 20% loss, none is lost once in 5e9 runs
    arrived: Counter[int] = Counter()
    with socket.socket(type=socket.SOCK_DGRAM) as sink, socket.socket(type=socket.SOCK_DGRAM) as source:
        sink.bind(("127.0.0.1", 0))
        source.connect(sink.getsockname())
        source.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, 1000)
        with netem(loss, (sink.getsockname()[1], source.getsockname()[1]), per_datagram=False):
            for train in trains:
                source.send(bytes([train]) * 1000 * TRAIN)
                while select.select([sink], [], [], 2.0 if train == trains[-1] else 0.0)[0]:
                    arrived[sink.recv(1)[0]] += 1
    return {arrived[train] for train in trains}


class Echoes(threading.Thread):
    """A client that sends numbered datagrams to an entry, and the server that echoes them at the exit."""

    _INTERVAL = 0.25

    def __init__(self, entry_port: int, server_port: int) -> None:
        super().__init__(daemon=True)
        self.sent = 0
        self.answered: set[int] = set()
        self._client, self._server = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
        self._client.connect(("127.0.0.1", entry_port))
        self._server.bind(("127.0.0.1", server_port))
        self._stopping = False

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self.join()
        self._client.close()
        self._server.close()

    def run(self) -> None:
        while not self._stopping:
            readable = select.select([self._client, self._server], [], [], self._INTERVAL)[0]
            if self._server in readable:
                self._server.sendto(*self._server.recvfrom(64))
            elif readable:
                self.answered.add(int(self._client.recv(64)))
            else:
                self._client.send(b"%d" % self.sent)
                self.sent += 1

    def wait_for_new_answer(self) -> int:
        """Returns the number of the first datagram that was sent after the call."""
        first = self.sent
        wait_until(lambda: max(self.answered.copy(), default=-1) >= first, "an answer through the tunnel")
        return first
