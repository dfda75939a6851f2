"""When a link starts a new session, and of which kind. docs/security.md says what these rules achieve.

On a keyed link, a node takes nothing from a *two-way* session until that has answered it, which a recording
cannot do. So that no recording of a session is ever taken, it answers only one start of the next node.
"""

import math
import random

from relayd.protocol.link.send_session import Change, SendSession
from relayd.protocol.settings import LinkSettings

# A session that has never been answered is taken to have no way back after so many seconds or round trips,
# whichever is longer, or after so many bytes, which is half of what the next node will hold.
_NO_WAY_BACK, _NO_WAY_BACK_TRIPS, _NO_WAY_BACK_BYTES = 2.0, 4, 4 << 20
# Seconds of sending after which one that has been answered is too. That outlasts a restart of the next node,
# since one-way packets can be replayed.
_WAY_BACK_LOST = 60.0
# Seconds. The next node may have restarted in a pause this long, and could then take nothing of the session.
_IDLE = 5.0


class Renewal:
    def __init__(self, settings: LinkSettings, returning: bool, rng: random.Random) -> None:
        self.settings = settings
        self.round_trip = 0.0  # the link's, once it is known
        self._returning = returning
        self._answers: bytes | None = None  # the start of the next node that this session answers
        self._sent_at = self._unanswered_since = math.inf
        self._unanswered_bytes = 0
        self.session = SendSession(returning, settings.keys, rng, self._starts_two_way)

    @property
    def give_up_at(self) -> float:
        """When a session whose packets the next node is holding stops waiting for its first answer."""
        if self._returning or self._answers is not None or not (self.session.two_way and self.settings.keys):
            return math.inf
        if self._unanswered_bytes > _NO_WAY_BACK_BYTES:
            return -math.inf
        return self._unanswered_since + max(_NO_WAY_BACK, _NO_WAY_BACK_TRIPS * self.round_trip)

    def due(self, now: float) -> Change | None:
        """The session to go on in, if it is not the present one."""
        session = self.session
        if session.used_up:
            return Change(session.two_way, continues=True)
        if now >= self.give_up_at:
            return Change(two_way=False, continues=True)  # so the next node takes what it has held
        if self._returning or self._answers is None or not self.settings.keys:
            return None
        if now - self._sent_at > max(_IDLE, _NO_WAY_BACK_TRIPS * self.round_trip):
            return self._unrelated(self._starts_two_way)
        if not session.two_way:
            return Change(two_way=True, continues=True)
        return self._unrelated(two_way=False) if now - self._unanswered_since > _WAY_BACK_LOST else None

    def on_sent(self, size: int, ack_eliciting: bool, now: float) -> None:
        self._sent_at = now
        if ack_eliciting:
            self._unanswered_since = min(self._unanswered_since, now)
            self._unanswered_bytes += size

    def on_answer(self) -> None:
        self._unanswered_since, self._unanswered_bytes = math.inf, 0

    def answer(self, receiver: bytes) -> Change | None:
        """That start of the next node has reported on this session. Returns a new one, if it must."""
        self.on_answer()
        if self._answers in (None, receiver):
            self._answers = receiver
            return None
        return self._unrelated(two_way=True)

    @property
    def _starts_two_way(self) -> bool:
        """An operator gives --loss where nothing comes back, so such a link waits for nothing."""
        return bool(self.settings.keys) and (self._returning or self.settings.loss is None)

    def _unrelated(self, two_way: bool) -> Change:
        self._answers, self._sent_at = None, math.inf
        self.on_answer()
        return Change(two_way, continues=False)
