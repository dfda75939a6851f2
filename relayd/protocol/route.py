"""A route as its source keeps it: opened again whenever it breaks."""

import math
from collections.abc import Callable

from relayd.protocol.context import Context, Timed
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.segment import Owner, Segment
from relayd.protocol.settings import SourceSettings
from relayd.protocol.wire.messages import NO_PATH, UNKNOWN_PATH, Opening, Path, PathFlag, RouteKind

# Seconds from one opening to the next. It doubles for as long as the route is refused, up to the second.
_LEAST_GAP, _LONGEST_GAP = 0.25, 1.0


def new_identity(context: Context) -> int:
    return context.rng.getrandbits(62) + 1


def opening_of(kind: RouteKind, source: SourceSettings, is_one_way: bool = False, tunnel: int = 0) -> Opening:
    return Opening(
        0, 0, 0, tunnel, kind, is_one_way, source.unordered, source.latency or 0.0, 1 - source.delivery,
        source.hops, source.field, source.batch_size or 0, source.mtu, min(source.mtu, source.blind_mtu),
    )  # fmt: skip


class Route(Timed):
    def __init__(
        self,
        context: Context,
        port: NextPort,
        opening: Opening,
        owner: Owner,
        on_opened: Callable[[Segment, float], None],
    ) -> None:
        super().__init__()
        self.port, self.identity = port, new_identity(context)
        self.segment: Segment | None = None  # while it is open
        self._context, self._opening, self._owner, self._on_opened = context, opening, owner, on_opened
        self._is_wanted, self._attempts = False, 0
        self._opened_at, self._gap = -math.inf, _LEAST_GAP

    @property
    def path(self) -> Path:
        return self.segment.path if self.segment else UNKNOWN_PATH

    def open(self, now: float) -> None:
        if not self._is_wanted:
            self._is_wanted = True
            self.on_timer(now)

    def close(self, now: float) -> None:
        self._is_wanted = False
        if self.segment:
            self.segment.close(now)

    def change(self, opening: Opening, now: float) -> None:
        before, self._opening = self._opening, opening
        if self.segment and opening.kind != before.kind:
            self.segment.close(now)
        elif self.segment and opening != before:
            self.segment.send_opening(self._named(), now)
            self.port.neighbour.review(now)

    def on_timer(self, now: float) -> None:
        if self.segment or not self._is_wanted:
            return
        self._attempts, self._opened_at = self._attempts + 1, now
        segment = self.segment = self.port.open(self._named(), now)
        if segment is None:
            self._context.wake_by(now + _LONGEST_GAP, self)
            return
        segment.owner = self._owner
        segment.after_close.append(self._on_closed)
        segment.tell_path(NO_PATH, now)
        self._on_opened(segment, now)

    def _named(self) -> Opening:
        return self._opening._replace(identity=self.identity, attempt=self._attempts % (1 << 32))

    def _on_closed(self, segment: Segment, now: float) -> None:
        was_refused = segment.rest.flags & PathFlag.UNKNOWN
        self.segment, self._gap = None, min(2 * self._gap, _LONGEST_GAP) if was_refused else _LEAST_GAP
        if self._is_wanted:
            self._context.wake_by(max(self._opened_at + self._gap, now), self)
