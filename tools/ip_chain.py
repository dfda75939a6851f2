"""A simulated tunnel whose datagrams travel as IP packets, as they do with --tun."""

import ipaddress
import math

from relayd.lab.chains import TunnelChain
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.exit import Exit

NEAR, FAR = (ipaddress.IPv4Interface(f"10.9.0.{host}/24") for host in (2, 1))
HEADERS = 28  # bytes, of IPv4 and UDP


def packet(source: bytes, destination: bytes, data: bytes = b"", port: int = 9, ecn: int = 0) -> bytes:
    """UDP in IPv4, with no checksums."""
    head = bytes([0x45, ecn]) + (HEADERS + len(data)).to_bytes(2) + bytes([0, 0, 0, 0, 64, 17, 0, 0])
    return head + source + destination + 2 * port.to_bytes(2) + (8 + len(data)).to_bytes(2) + bytes(2) + data


class IpChain(TunnelChain):
    def new_exit(self, alone_since: float = math.inf) -> Exit:
        node = Exit(self.network.rng(), self.settings, alone_since=alone_since, carries_ip=True)
        if node.addresses:
            node.addresses.set_own([FAR])
        return node

    def _request(self, size: int, client: bytes) -> None:
        host, datagram = self.hosts[0], self.forward.make(size, self.network.now)

        def take() -> None:
            if isinstance(node := host.node, Entry):
                node.claim((NEAR.packed,), self.network.now)
                node.handle_packets(
                    [packet(NEAR.packed, FAR.packed, datagram, sum(client))], self.network.now
                )

        self.network.hand_over(host, take)

    def _reply(self, size: int) -> None:
        host, datagram = self.hosts[-1], self.backward.make(size, self.network.now)

        def take() -> None:
            if isinstance(node := host.node, Exit):
                node.handle_packets([packet(FAR.packed, NEAR.packed, datagram)], self.network.now)

        self.network.hand_over(host, take)

    def _take_requests(self, now: float) -> None:
        if isinstance(node := self.hosts[-1].node, Exit):
            for each in node.packets:
                self.forward.arrive((node, each[20:22]), each[HEADERS:], now)
            node.packets.clear()

    def _take_replies(self, now: float) -> None:
        if isinstance(node := self.hosts[0].node, Entry):
            for each in node.packets:
                self.backward.arrive(node, each[HEADERS:], now)
            node.packets.clear()
