"""One end of a tunnel: its fair queue and its order in the engine, and a flow into each of its paths.

An entry has one, and an exit has one for each of its entries. All of an entry's clients share one flow each
way on each path, and so share its repair.
"""

import math
from functools import reduce
from operator import or_

from relayd.protocol.context import Context
from relayd.protocol.link.link import GUARD
from relayd.protocol.segment import QUEUE_SECONDS, QUEUE_TIME, Segment, latency_of
from relayd.protocol.settings import PAPER_BATCH_SIZE
from relayd.protocol.tunnel.delivery import DeliveryWatch
from relayd.protocol.wire.limits import payload_size
from relayd.protocol.wire.messages import Path, PathFlag

LIVE_BATCH = 64  # symbols, at most. Beyond that, longer vectors cost what fewer spare packets save
_LATENCY_SHARE = 0.98  # for repair. The rest is for hosts that wake late
_QUEUE_BYTES = 4 << 20  # Linux's fq_codel holds 32 MB, and OpenWrt's for small hosts this much
_FREE_BYTES, _LEAST_BYTES = 1 << 20, 1 << 14  # at least: while a link keeps up, and for a slow full one
_QUANTUM = 300  # bytes, as RFC 8290 advises for slow links, so that small packets go first
_CODEL_INTERVAL = 0.1  # seconds: RFC 8289's, which a long or slow path needs more of
_HOLD_SECONDS = 0.5  # on top of a path's rounds, in which news of a later link's failure comes back
# Shares of the latency for which a batch stays open: with time to ask again, with none, and with none on a
# link with fades or a queue, which its spare packets must outlast.
_SHORT_SPAN, _LONG_SPAN, _FADING_SPAN = 0.25, 0.9, 0.5
_DOWN = PathFlag.SILENT | PathFlag.UNKNOWN


class TunnelEnd:
    def __init__(self, context: Context, is_exit: bool) -> None:
        self._engine = context.engine
        self.slot = self._engine.add_end()
        self.legs: dict[Segment, bool] = {}  # the paths that datagrams may take, each with whether it is up
        self._received, self._sent = context.traffic if is_exit else reversed(context.traffic)
        self._tallied, self._delivery = self.counts, DeliveryWatch()
        self._engine.set_end(
            self.slot, is_exit=is_exit, queue_bytes=_FREE_BYTES, queue_time=QUEUE_TIME, quantum=_QUANTUM,
            codel_target=_CODEL_INTERVAL / 2, codel_interval=_CODEL_INTERVAL, patience=QUEUE_SECONDS,
        )  # fmt: skip

    @property
    def counts(self) -> dict[str, float]:
        return self._engine.end_counts(self.slot)

    @property
    def is_drained(self) -> bool:
        """Whether all that it took has been sent, and has had its repair."""
        flows = [each.outflow for each in self.legs if each.outflow is not None and not each.link.is_silent]
        is_open = any(self._engine.oldest_batch(flow) < math.inf for flow in flows)
        return not (flows and (self.counts["queued_bytes"] or is_open))

    def offer(self, client: int, datagrams: list[bytes], now: float) -> None:
        for datagram in datagrams:
            self._engine.offer(self.slot, client, datagram, now)

    def add_leg(self, segment: Segment) -> None:
        if segment.can_send and segment not in self.legs:
            self.legs[segment] = False
            segment.start_outflow(self.slot)
            self.steer()

    def remove_leg(self, segment: Segment) -> None:
        """It has been closed."""
        if self.legs.pop(segment, None) is not None:
            self.steer()

    def steer(self) -> None:
        paths = {segment: segment.path for segment in self.legs}
        if not paths:
            return
        were_up, self.legs = self.legs, {segment: not path.flags & _DOWN for segment, path in paths.items()}
        for segment, path in paths.items():
            self._steer_flow(segment, path)
        if not any(self.legs.values()):
            self._delivery.on_silence()
        for segment, is_up in self.legs.items():
            if were_up[segment] and not is_up and segment.outflow is not None and segment.rest.flags & _DOWN:
                self._engine.copy_to_other_paths(segment.outflow)
        links, opening = [segment.link for segment in paths], next(iter(paths)).opening
        least = _LEAST_BYTES if all(link.is_full for link in links) else _FREE_BYTES
        most = QUEUE_SECONDS * sum(link.best_rate for link in links)
        self._engine.set_end(self.slot, queue_bytes=min(max(most, least), _QUEUE_BYTES))
        interval = max(_CODEL_INTERVAL, 2 * max(path.rounds for path in paths.values()))
        self._engine.set_end(
            self.slot, unordered=opening.unordered, codel_target=interval / 2, codel_interval=interval,
            patience=max(latency_of(opening, path) for path in paths.values()) + QUEUE_SECONDS,
        )  # fmt: skip

    def on_hello(self, segment: Segment, lost: int, now: float) -> None:
        """The far end has lost so many datagrams in all."""
        counts, opening = self.counts, segment.opening
        flags = reduce(or_, (each.path.flags for each in self.legs), PathFlag(0))
        needs = latency_of(opening._replace(latency=0.0), segment.path)
        if not counts["queued_bytes"]:
            self._delivery.on_empty_queue()
        self._delivery.on_hello(
            int(counts["offered"]), int(counts["dropped"]), lost, flags, opening, needs, now
        )

    def hand_out_all(self) -> None:
        """Wait no longer for any gap."""
        self._engine.release_order(self.slot)

    def restart(self) -> None:
        """The far end is a new one, which numbers its datagrams afresh."""
        self._engine.restart_order(self.slot)

    def tally(self) -> None:
        before, self._tallied = self._tallied, self.counts
        new = {name: int(count - before[name]) for name, count in self._tallied.items()}
        self._sent.datagrams_accepted += new["offered"]
        self._sent.packets_marked += new["marked"]
        self._received.datagrams_delivered += new["delivered"]
        self._received.datagrams_recovered += new["recovered"]
        self._received.datagrams_lost += new["lost"]

    def remove(self) -> None:
        self.tally()
        self._engine.remove_end(self.slot)

    def _steer_flow(self, segment: Segment, path: Path) -> None:
        if segment.outflow is None:
            return
        opening, is_open_loop = segment.opening, path.flags & (PathFlag.FIXED | PathFlag.ONE_WAY)
        latency = max(_LATENCY_SHARE * latency_of(opening, path) - path.hops * GUARD, 0)
        size = opening.batch_size or min(path.batch_size, LIVE_BATCH)
        # A batch's symbols share the first one's deadline, so a short batch leaves more time for rounds. With
        # no time for any, a long one needs fewer spare packets for each symbol.
        has_rounds = path.slowest < (1 - _SHORT_SPAN) * latency and not is_open_loop
        # Spare packets queue behind each other at every link, and must still arrive by the deadline.
        blind_span = _LONG_SPAN * latency - path.hops * segment.link.mean_queue
        blind_span = max(0 if path.fade else blind_span, _FADING_SPAN * latency)
        least = opening.batch_size or min(size, PAPER_BATCH_SIZE)
        is_avoided = not self.legs[segment] and any(self.legs.values())
        delay = path.delay + path.repair - segment.link.mean_queue / 2  # the engine adds the queue as it is
        self._engine.set_flow(
            segment.outflow, latency=latency, batch_size=size,
            batch_span=_SHORT_SPAN * latency if has_rounds else blind_span,
            least_batch=least, symbol_size=payload_size(min(path.mtu, opening.mtu), least, opening.field),
            delay=math.inf if is_avoided else delay,
            hold=_HOLD_SECONDS + 2 * path.rounds if len(self.legs) > 1 and path.hops > 1 else 0,
        )  # fmt: skip
