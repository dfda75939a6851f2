"""When a link starts a new session, and of which kind. docs/security.md says what these rules achieve.

On a keyed link, a node takes nothing from a *two-way* session until that has answered it, which a recording
cannot do. So that no recording of a session is ever taken, it answers only one start of the next node.
"""

import math
import random

from relayd.protocol.link.send_session import SendSession
from relayd.protocol.settings import LinkSettings

# Seconds of sending with no answer, after which the link is taken to have no way back: if it never had one,
# and if it had. The second outlasts a restart of the next node, since one-way packets can be replayed.
_NO_WAY_BACK, _WAY_BACK_LOST = 2.0, 60.0
_PAUSE = 5.0  # seconds; an answer to what was sent before a pause this long is no longer expected
_IDLE = 120.0  # seconds; the next node forgets a silent session after 180, and could not take it up again


class Renewal:
    def __init__(self, settings: LinkSettings, returning: bool, rng: random.Random) -> None:
        self.settings = settings
        self._returning, self._rng = returning, rng
        self._answers: bytes | None = None  # the start of the next node that this session answers
        self._ever_answered = False
        self._sent_at = self._unanswered_since = math.inf
        # An operator gives --loss where nothing comes back, so such a link starts as one-way.
        self.session = self._fresh(two_way=returning or settings.loss is None)

    def due(self, now: float) -> SendSession | None:
        """The session to go on in, if it is not the present one."""
        session = self.session
        if session.used_up:
            return self._successor(session.two_way)
        if self._returning or not self.settings.keys:
            return None
        if now - self._sent_at > _IDLE:
            return self._fresh(session.two_way)
        if not session.two_way:
            return None if self._answers is None else self._successor(two_way=True)
        unanswered = self._sent_at - self._unanswered_since
        if not self._ever_answered and unanswered > _NO_WAY_BACK:
            return self._successor(two_way=False)  # which tells the next node to take what it has held
        return self._fresh(two_way=False) if unanswered > _WAY_BACK_LOST else None

    def on_sent(self, now: float) -> None:
        """Something that should draw a report has left."""
        if now < self._unanswered_since or now - self._sent_at > _PAUSE:
            self._unanswered_since = now
        self._sent_at = now

    def on_answer(self) -> None:
        self._ever_answered, self._unanswered_since = True, math.inf

    def answer(self, receiver: bytes) -> SendSession | None:
        """That start of the next node has reported on this session. Returns a new one, if it must."""
        self.on_answer()
        if self._answers in (None, receiver):
            self._answers = receiver
            return None
        return self._fresh(two_way=True)

    def _fresh(self, two_way: bool) -> SendSession:
        self._answers, self._sent_at, self._unanswered_since = None, math.inf, math.inf
        keys = self.settings.keys
        return SendSession(self._returning, keys, self._rng, two_way and bool(keys))

    def _successor(self, two_way: bool) -> SendSession:
        return SendSession(self._returning, self.settings.keys, self._rng, two_way, after=self.session)
