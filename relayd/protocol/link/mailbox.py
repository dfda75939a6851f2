"""A link's messages. They come once and in order, where the engine brings each at least once in any order."""

import math
from collections.abc import Callable
from itertools import islice

from relayd.planning.loss import LossModel
from relayd.protocol.context import Context, Timed
from relayd.protocol.wire import messages
from relayd.protocol.wire.codec import MalformedError, difference
from relayd.protocol.wire.messages import SERIALS, AckPolicy, Close, Message, Note, Opening

_MOST_EARLY = 2048  # messages behind a missing one: it was lost eight times while the link was full of them
_COPY_GAP = 0.01  # seconds between the copies of a one-way message, which outlasts most bursts of loss
_LOST_SHARE, _MOST_COPIES = 0.01, 8  # of one-way messages. Those that matter are sent again anyway
_REMEMBERED = 512  # one-way messages, to tell copies from new ones


class Mailbox:
    """Those that the link cannot take yet are held here, where a later one of a kind replaces an earlier."""

    def __init__(self, context: Context, slot: int) -> None:
        self.held: dict[tuple[type, int | None, int], Message] = {}
        self._context, self._slot = context, slot
        self._most = self._sent = self._expected = 0
        self._early: dict[int, bytes] = {}

    def post(self, message: Message, now: float) -> None:
        if isinstance(message, Close) and (Opening, message.name, 0) in self.held:  # it need never begin
            self.held = {
                key: each
                for key, each in self.held.items()
                if isinstance(each, AckPolicy | Close) or each.name != message.name
            }
        name = None if isinstance(message, AckPolicy) else message.name
        self.held[type(message), name, message.kind if isinstance(message, Note) else 0] = message
        self._send_held(now)

    def release(self, room: int, now: float) -> None:
        """The link can take so many more, and then one for each that it has finished with."""
        self._most = self._in_flight + room
        self._send_held(now)

    def take(self, data: bytes) -> list[bytes]:
        """Returns those that are now in turn. Raises MalformedError if the order cannot be kept."""
        serial, early, ready = messages.serial_of(data), self._early, []
        if difference(serial, self._expected, SERIALS) >= 0:
            early[serial] = data
        while self._expected in early:
            ready.append(early.pop(self._expected))
            self._expected = (self._expected + 1) % SERIALS
        if len(early) > _MOST_EARLY:
            raise MalformedError("too many messages wait for an earlier one")
        return ready

    @property
    def _in_flight(self) -> int:
        return int(self._context.engine.link_counts(self._slot)["messages"])

    def _send_held(self, now: float) -> None:
        for key in list(islice(self.held, max(self._most - self._in_flight, 0))) if self.held else ():
            if not self._send(messages.encode(self.held[key], self._sent), now):
                break
            del self.held[key]
            self._sent += 1
        if self.held:  # the next acknowledgement brings a turn
            self._context.engine.set_link(self._slot, wake_after=0)

    def _send(self, data: bytes, now: float) -> bool:
        return self._context.engine.send_message(self._slot, data)


class OneWayMailbox(Mailbox, Timed):
    """Nothing says what was lost, so each message goes several times, and none waits for another."""

    def __init__(self, context: Context, slot: int, loss: Callable[[], LossModel]) -> None:
        Mailbox.__init__(self, context, slot)
        Timed.__init__(self)
        self.repeats: list[tuple[bytes, int]] = []  # each with the copies that are left
        self._loss = loss
        self._seen: list[int] = []

    def take(self, data: bytes) -> list[bytes]:
        if (serial := messages.serial_of(data)) in self._seen:
            return []
        self._seen.append(serial)
        del self._seen[:-_REMEMBERED]
        return [data]

    def on_timer(self, now: float) -> None:
        repeats, self.repeats = self.repeats, []
        for data, left in repeats:
            self._send_copy(data, left, now)

    def _send(self, data: bytes, now: float) -> bool:
        rate = min(max(self._loss().loss_rate, _LOST_SHARE), 1 - _LOST_SHARE)
        return self._send_copy(data, min(math.ceil(math.log(_LOST_SHARE, rate)), _MOST_COPIES), now)

    def _send_copy(self, data: bytes, left: int, now: float) -> bool:
        is_sent = super()._send(data, now)
        if is_sent and left > 1:
            self.repeats.append((data, left - 1))
            self._context.wake_by(now + _COPY_GAP, self)
        return is_sent
