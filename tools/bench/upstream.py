"""What the nodes before a relay send it, made ahead of time.

Their links are one-way, so the relay needs no answer from either side, and can be stopped and let go at will.
"""

import itertools
import random
from collections import defaultdict

from relayd.planning import parse_loss
from relayd.protocol.node import Node
from relayd.protocol.ports.port import Port
from relayd.protocol.settings import LinkSettings
from relayd.protocol.wire.limits import payload_size
from relayd.protocol.wire.messages import Opening, RouteKind

BATCH_SIZE, MTU, LOSS = 16, 1400, "20%"
_FIELD = 256
_STEP, _STEPS = 0.01, 60  # seconds, and how many of them bring the links and their routes up


class Upstream(Node):
    """It sends 16 random combinations of each batch, and its flows take turns."""

    def __init__(self, key: bytes = b"", flows: int = 1, peers: int = 1, loss: float = 0.0) -> None:
        self._rng, self._loss, self._turns = random.Random(1), loss, itertools.count()
        keys = (key,) if key else ()
        link = LinkSettings(parse_loss(LOSS), BATCH_SIZE, systematic=False, one_way=True, keys=keys)
        super().__init__(random.Random(), link, [link] * peers)  # names that came before would be refused
        for index, path in enumerate(self.paths):
            path._steering = index % 256  # so that workers share the peers out evenly
        self._flows = [self._open(index) for index in range(flows)]
        self._symbol_size = payload_size(MTU, BATCH_SIZE, _FIELD)
        self._batch = self._rng.randbytes(BATCH_SIZE * self._symbol_size)
        announcements, packets = dict[Port, bytes](), defaultdict[Port, list[bytes]](list)
        for step in range(_STEPS):
            for port, _, datagrams in self.turn(step * _STEP):
                announcements.setdefault(port, datagrams[0])  # the first has the keys; the rest are copies
            for port, _, datagrams in self.poll_engine(step * _STEP):
                packets[port] += datagrams
        # For each peer, its keys and then its routes. A relay must have taken each part before the next.
        self.introductions = [part for port in self.paths for part in ([announcements[port]], packets[port])]
        for flow in self._flows:  # its clock stands still from here on
            self.engine.set_flow(flow, linger=0)

    @property
    def flow_count(self) -> int:
        return len(self._flows)

    def __call__(self, count: int) -> list[bytes]:
        datagrams: list[bytes] = []
        now = _STEPS * _STEP
        for turn in itertools.islice(self._turns, count // BATCH_SIZE):
            number, flow = divmod(turn, len(self._flows))
            self.engine.write_batch(self._flows[flow], number, 0, self._batch, self._symbol_size, now)
            datagrams += [packet for *_, packets in self.engine.transmit(now) for packet in packets]
        return [each for each in datagrams if self._rng.random() >= self._loss]

    def _open(self, index: int) -> int:
        opening = Opening(
            name=0, identity=index, attempt=0, tunnel=0, kind=RouteKind.FILE, is_one_way=True,
            unordered=False, latency=0, allowed_loss=0.001, hops=2, field=_FIELD, batch_size=BATCH_SIZE,
            mtu=MTU, blind_mtu=MTU,
        )  # fmt: skip
        segment = self.paths[index % len(self.paths)].open(opening, 0)
        assert segment
        return segment.start_outflow()
