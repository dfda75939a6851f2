"""Sends a file's notes again until the next node has had them.

Copies sent back to back die in one fade, and a path of many bad links would seldom carry a note both ways.
"""

from collections.abc import Callable
from dataclasses import dataclass

from relayd.protocol.context import Context, Timed

_TRIES = 10  # at 40% loss each way, one note in 10,000 needs more; the ends repeat what matters anyway
_BACK_OFF = 1.5  # the ten tries then span 170 round trips, which outlasts a fade or a growing queue
_LIFETIME = 120.0  # seconds: twice a file's default timeout, so the ends have said it anew or given up
_MOST_NOTES = 64  # more than the files that a node receives at once; the oldest gives way


@dataclass(slots=True)
class _Pending:
    body: bytes
    sequence: int  # of its first copy
    due: float
    expires: float
    tries: int = 0


class Repeater(Timed):
    def __init__(
        self,
        context: Context,
        send: Callable[[bytes, int, float, float], None],
        patience: Callable[[float], float],
    ) -> None:
        """`send` takes a note, the copies wanted, and the seconds until the next try.

        More copies are wanted each time, to outlast a run of losses.
        `patience` gives the seconds within which a report on a note should come.
        """
        super().__init__()
        self._context, self._send, self._patience = context, send, patience
        self._pending: dict[int, _Pending] = {}  # by route: whatever a note says, a later one says again

    def add(self, route: int, body: bytes, sequence: int, now: float) -> None:
        pending = self._pending
        pending.pop(route, None)
        if len(pending) >= _MOST_NOTES:
            del pending[next(iter(pending))]
        pending[route] = _Pending(body, sequence, now + self._patience(now), now + _LIFETIME)
        self._context.wake_by(pending[route].due, self)

    def on_arrived(self, sequence: int) -> None:
        """That datagram has arrived. A note sent before it most likely has too, or else will be sent anew."""
        if self._pending:
            self._pending = {route: each for route, each in self._pending.items() if each.sequence > sequence}

    def on_timer(self, now: float) -> None:
        for route, each in list(self._pending.items()):
            if each.due <= now < each.expires:
                each.tries += 1
                wait = self._patience(now) * _BACK_OFF**each.tries
                each.due = now + wait
                self._send(each.body, each.tries + 1, wait, now)
            if each.tries < _TRIES and max(each.due, now) < each.expires:
                self._context.wake_by(each.due, self)
            else:
                del self._pending[route]
