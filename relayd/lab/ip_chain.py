"""A simulated tunnel whose datagrams travel as IP packets, as they do with --tun."""

import ipaddress
import struct

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import IP_AND_UDP
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.tunnel.exit import Exit

NEAR, FAR = (ipaddress.IPv4Interface(f"10.9.0.{host}/24") for host in (2, 1))
TCP, UDP = 6, 17
_IP_HEADER = struct.Struct(">BBH4xBB2x4s4s")


def ip_header(source: bytes, destination: bytes, protocol: int, length: int, ecn: int = 0) -> bytes:
    """IPv4 with no checksum, for a payload of that length."""
    return _IP_HEADER.pack(0x45, ecn, _IP_HEADER.size + length, 64, protocol, source, destination)


def packet(source: bytes, destination: bytes, data: bytes = b"", port: int = 9, ecn: int = 0) -> bytes:
    """UDP in IPv4, with no checksums."""
    udp = struct.pack(">HHH2x", port, port, 8 + len(data)) + data
    return ip_header(source, destination, UDP, len(udp), ecn) + udp


class IpChain(TunnelChain):
    def new_exit(self) -> Exit:
        node = Exit(self.network.rng(), self.settings, carries_ip=True)
        if node.addresses:
            node.addresses.set_own([FAR])
        return node

    def keep_alive(self) -> None:
        self.entry.claim((NEAR.packed,), self.network.now)
        super().keep_alive()

    def send_requests(self, datagrams: list[bytes], client: bytes = b"client") -> None:
        for datagram in datagrams:
            self.send_packet(0, packet(NEAR.packed, FAR.packed, datagram, sum(client)))

    def send_reply(self, datagram: bytes) -> None:
        self.send_packet(1, packet(FAR.packed, NEAR.packed, datagram))

    def send_packet(self, side: int, ip_packet: bytes) -> None:
        """Into the entry's device, which is side 0, or the exit's."""
        host = self.hosts[-side]

        def take() -> None:
            if isinstance(host.node, Entry):
                host.node.claim((NEAR.packed,), self.network.now)
            if isinstance(host.node, Entry | Exit):
                host.node.handle_packets([ip_packet], self.network.now)

        self.network.hand_over(host, take)

    def on_packet(self, side: int, ip_packet: bytes) -> None:
        """Takes what comes out of that side's device. Replace it to carry something other than UDP."""
        flow = self.hosts[-side].node, ip_packet[20:22]
        (self.on_request if side else self.on_reply)(flow, ip_packet[IP_AND_UDP:], self.network.now)

    def _take_requests(self, now: float) -> None:
        self._take_packets(1)

    def _take_replies(self, now: float) -> None:
        self._take_packets(0)

    def _take_packets(self, side: int) -> None:
        if isinstance(node := self.hosts[-side].node, Entry | Exit):
            packets = node.packets.copy()
            node.packets.clear()
            for each in packets:
                self.on_packet(side, each)
