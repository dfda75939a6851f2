"""TCP for virtual time, with the behaviour of Linux's that decides how fast a bulk flow goes.

It has SACK, RACK and tail loss probes (RFC 8985), proportional rate reduction (RFC 6937), the retransmission
timeout (RFC 6298), the undoing of needless cuts (RFC 3522, 3708 and 5682), delayed acknowledgements, a
receive window that tunes itself, Cubic and BBR. It has no ECN or segmentation offload. It shares no code with
relayd's own congestion control, so that it checks that instead of repeating it.
"""

import math
from collections.abc import Callable

from relayd.lab.network import Network
from tools.scoreboard.virtual.tcp.receiver import Receiver
from tools.scoreboard.virtual.tcp.segments import ACK, HEADERS, SYN, Segment, decode, encode
from tools.scoreboard.virtual.tcp.sender import FIRST_TIMEOUT, Controller, Sender

_LINEAR_SYN_TIMEOUTS = 4  # Linux's tcp_syn_linear_timeouts: so many retries come before the wait doubles


class Connection:
    """Side 0 connects. `transmit(side, packet)` sends from a side, and `receive` takes what reaches one."""

    def __init__(
        self,
        network: Network,
        transmit: Callable[[int, bytes], None],
        controller: Controller,
        mtu: int,
        size: float = math.inf,
        sending_side: int = 0,
    ) -> None:
        self._network, self._transmit, self._sending_side = network, transmit, sending_side
        self.receiver = Receiver(network, lambda segment: self._send(1 - sending_side, segment), size)
        self.sender = Sender(
            network, lambda segment: self._send(sending_side, segment), controller, mtu - HEADERS, size
        )
        self._is_open, self._has_syn = [False, False], False

    def connect(self) -> None:
        self._send_syn(0, 0)

    def receive(self, side: int, packet: bytes) -> None:
        segment, now = decode(packet), self._network.now
        if segment.flags == SYN:
            if self._has_syn:
                self._send(1, Segment(SYN | ACK, stamp=now, echo=segment.stamp))
            else:
                self._has_syn = True
                self._send_syn(1, 0, segment.stamp)
            return
        if segment.flags & SYN:
            self._send(0, Segment(ACK, stamp=now, echo=segment.stamp))
        if not self._is_open[side]:
            self._is_open[side] = True
            if side == self._sending_side:
                self.sender.start(now - segment.echo, segment.stamp)
        elif side == self._sending_side and not segment.flags & SYN:
            self.sender.on_ack(segment)
        if segment.length:
            self.receiver.on_data(segment)

    def _send_syn(self, side: int, tries: int, echo: float = 0.0) -> None:
        if not self._is_open[side]:
            now = self._network.now
            self._send(side, Segment(SYN | ACK * side, stamp=now, echo=echo))
            doublings = tries if side else max(tries - _LINEAR_SYN_TIMEOUTS, 0)
            self._network.at(
                now + FIRST_TIMEOUT * 2**doublings, lambda: self._send_syn(side, tries + 1, echo)
            )

    def _send(self, side: int, segment: Segment) -> None:
        self._transmit(side, encode(side, segment))
