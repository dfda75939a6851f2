"""Lowers the maximum segment size (MSS) that a TCP connection announces, so that its packets fit the tunnel.

Otherwise a host with a larger MTU learns the tunnel's only from ICMP, which is often filtered (RFC 2923).
"""

_TCP, _SYN = 6, 0x02
_IPV4_BYTES, _IPV6_BYTES, _TCP_BYTES = 20, 40, 20  # of each header with no options, which RFC 6691 leaves out
_IPV6_EXTENSIONS = 0, 43, 60  # hop-by-hop options, routing and destination options
_END, _NO_OPERATION, _MSS, _AUTHENTICATION = 0, 1, 2, 29  # TCP's options
_CHECKSUM = slice(16, 18)


def clamped(packet: bytes, mtu: int) -> bytes:
    """Any packet but a SYN that announces too much is returned as it is."""
    start = _tcp_start(packet)
    if start is None or len(packet) < start + _TCP_BYTES or not packet[start + 13] & _SYN:
        return packet
    most = mtu - (_IPV4_BYTES if packet[0] >> 4 == 4 else _IPV6_BYTES) - _TCP_BYTES
    end = start + 4 * (packet[start + 12] >> 4)
    header = bytearray(packet[start:end])
    at = _mss_at(header)
    if at is None or end > len(packet) or int.from_bytes(header[at : at + 2]) <= most:
        return packet
    header[at : at + 2] = most.to_bytes(2)
    # The one's complement sum of 16-bit words is their bytes, read as one number, modulo 0xFFFF (RFC 1071).
    lowered_by = int.from_bytes(packet[start:end]) - int.from_bytes(header)
    header[_CHECKSUM] = ((int.from_bytes(header[_CHECKSUM]) + lowered_by) % 0xFFFF).to_bytes(2)
    return packet[:start] + header + packet[end:]


def _tcp_start(packet: bytes) -> int | None:
    if len(packet) < _IPV4_BYTES + _TCP_BYTES:
        return None
    if packet[0] >> 4 == 4:
        is_later_fragment = int.from_bytes(packet[6:8]) & 0x1FFF
        return 4 * (packet[0] & 15) if packet[9] == _TCP and not is_later_fragment else None
    protocol, start = packet[6], _IPV6_BYTES
    while protocol in _IPV6_EXTENSIONS and start + 2 <= len(packet):
        protocol, start = packet[start], start + 8 * (packet[start + 1] + 1)
    return start if protocol == _TCP else None


def _mss_at(header: bytearray) -> int | None:
    """Where the MSS is in a TCP header. None too if the options are signed (RFC 5925), and so must stay."""
    at, found = _TCP_BYTES, None
    while at + 2 <= len(header) and header[at] != _END:
        if header[at] == _AUTHENTICATION:
            return None
        if header[at] == _MSS and header[at + 1] == 4 and at + 4 <= len(header):
            found = at + 2
        at += 1 if header[at] == _NO_OPERATION else max(header[at + 1], 2)
    return found
