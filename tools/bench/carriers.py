"""Ways to carry traffic over the same links: relayd, plain forwarding, and each peer's set-ups."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from relayd.lab.processes import Path, Process
from tools.bench.rig import BUFFER_BYTES, Rig, port_of

Links: TypeAlias = Sequence[Sequence[object]]  # the flags of each `relayd link`
Route: TypeAlias = tuple[str, list[Process]]  # where to send, and the links
End: TypeAlias = Callable[[Rig, str, str], object]  # starts one end of a pair: listen there, pass on to there


@dataclass(frozen=True)
class Carrier:
    build: Callable[[Rig, Links, str], Route]
    tcp: bool = False  # the application speaks TCP to it
    holds: float = 0.5  # seconds for which it may keep a datagram


@dataclass(frozen=True)
class Pair:
    """A peer's two programs."""

    client: End
    server: End
    tcp: bool = False
    holds: float = 0.5

    def end_to_end(self) -> Carrier:
        return Carrier(self._around, self.tcp, self.holds)

    def every_hop(self) -> Carrier:
        def build(rig: Rig, links: Links, target: str) -> Route:
            started: list[Process] = []
            for hop in reversed(range(len(links))):
                target, (link,) = self._around(rig, [links[hop]], target, hop)
                started.insert(0, link)
            return target, started

        return Carrier(build, self.tcp, self.holds)

    def _around(self, rig: Rig, links: Links, target: str, seed: int = 0) -> Route:
        far, entrance = rig.address(), rig.address()
        self.server(rig, far, target)
        path = Path(rig, far, links, None, seed)
        self.client(rig, entrance, path.entrance)
        return entrance, path.links


def plain() -> Carrier:
    def build(rig: Rig, links: Links, target: str) -> Route:
        path = Path(rig, target, links, None)
        return path.entrance, path.links

    return Carrier(build)


def relayd(
    relay_flags: Sequence[object] = (), exit_flags: Sequence[object] = (), entry_flags: Sequence[object] = ()
) -> Carrier:
    def build(rig: Rig, links: Links, target: str) -> Route:
        far, entrance = rig.address(), rig.address()
        rig.serve("exit", far, "--target", target, *exit_flags)
        path = Path(rig, far, links, relay_flags)
        rig.serve("entry", entrance, "--next", path.entrance, *entry_flags)
        return entrance, path.links

    return Carrier(build)


def kcptun(data: int, parity: int, crypt: str = "none", window: int = 2048) -> Pair:
    """In its most eager mode, and with no compression, which random bytes would only pay for."""
    flags = (
        "--mode", "fast3", "--nocomp", "--quiet", "--crypt", crypt, "--mtu", 1400, "--sockbuf", BUFFER_BYTES,
        "--sndwnd", window, "--rcvwnd", window, "--datashard", data, "--parityshard", parity,
    )  # fmt: skip
    return Pair(
        lambda rig, listen, to: rig.peer(listen, "kcptun-client", "-l", listen, "-r", to, *flags),
        lambda rig, listen, to: rig.peer(listen, "kcptun-server", "-l", listen, "-t", to, *flags),
        tcp=True,
    )


def srt(latency_ms: int) -> Pair:
    # Its handshake has no repair but retries, so over several lossy hops it needs longer than the default.
    options = f"latency={latency_ms}&conntimeo=60000"

    def client(rig: Rig, listen: str, to: str) -> None:
        source = f"udp://:{port_of(listen)}?adapter=127.0.0.1&rcvbuf={BUFFER_BYTES}"
        rig.peer(listen, "srt-live-transmit", "-q", source, f"srt://{to}?mode=caller&{options}")

    def server(rig: Rig, listen: str, to: str) -> None:
        rig.peer(listen, "srt-live-transmit", "-q", f"srt://{listen}?mode=listener&{options}", f"udp://{to}")

    return Pair(client, server, holds=latency_ms / 1000 + 0.7)


def rist(buffer_ms: int) -> Pair:
    """The main profile, which needs one port. The receiver asks for a packet after its reordering time."""
    options = f"buffer={buffer_ms}&reorder-buffer=2&rtt-min=5"

    def client(rig: Rig, listen: str, to: str) -> None:
        rig.peer(listen, "ristsender", "-v", -1, "-i", f"udp://@{listen}", "-o", f"rist://{to}?{options}")

    def server(rig: Rig, listen: str, to: str) -> None:
        rig.peer(listen, "ristreceiver", "-v", -1, "-i", f"rist://@{listen}?{options}", "-o", f"udp://{to}")

    return Pair(client, server, holds=buffer_ms / 1000 + 0.7)


def udpspeeder(program: str, data: int, parity: int, rate: float) -> Pair:
    """Mode 1 passes datagrams on at once. Its timeout lets a group fill at this rate."""
    timeout_ms = math.ceil(1500 * data / rate)
    flags = f"-f{data}:{parity}", "--mode", 1, "--timeout", timeout_ms, "--sock-buf", BUFFER_BYTES >> 10
    return Pair(
        lambda rig, listen, to: rig.peer(listen, program, "-c", "-l", listen, "-r", to, *flags),
        lambda rig, listen, to: rig.peer(listen, program, "-s", "-l", listen, "-r", to, *flags),
    )
