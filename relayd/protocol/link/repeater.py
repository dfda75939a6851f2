"""Sends a file's notes again until the next node has had them.

Copies sent back to back die in one fade, and a path of many bad links would seldom carry a note both ways.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from relayd.protocol.context import Context, Timed

_TRIES = 24  # on a slow link each is one packet, and a run of losses may take a dozen or two
# Each try waits so many times longer, which outlasts a fade or a growing queue: up to so many seconds, or so
# many times the first wait if that is longer.
_BACK_OFF, _LONGEST_WAIT, _LONGEST_BACK_OFF = 1.5, 1.0, 4
_MOST_COPIES = 10  # each try has one more than the last, to outlast a run of losses
_DOUBT = 0.1  # a note has crossed once the chance that it has not is below this
_LIFETIME = 120.0  # seconds: twice a file's default timeout, so the ends have said it anew or given up
_MOST_NOTES = 64  # more than the files that a node receives at once; the oldest gives way


@dataclass(slots=True)
class _Pending:
    body: bytes
    expires: float
    due: float = 0.0
    tries: int = 0
    copies: int = 0  # wanted in its last try
    unreported: list[int] = field(default_factory=list)  # the sequence numbers of its copies
    doubt: float = 1.0  # the chance that all the others were lost


class Repeater(Timed):
    def __init__(
        self,
        context: Context,
        send: Callable[[bytes, int, float, float], range],
        patience: Callable[[float], float],
    ) -> None:
        """`send` takes a note, the copies wanted, and the seconds until the next try. It gives their numbers.

        `patience` gives the seconds within which a report on a note should come.
        """
        super().__init__()
        self._context, self._send, self._patience = context, send, patience
        self._pending: dict[int, _Pending] = {}  # by route: whatever a note says, a later one says again

    def add(self, route: int, body: bytes, copies: int, now: float) -> None:
        pending = self._pending
        if earlier := pending.pop(route, None):  # it has not crossed, so the link may be in a run of losses
            copies = min(max(copies, earlier.copies + 1), _MOST_COPIES)
        if len(pending) >= _MOST_NOTES:
            del pending[next(iter(pending))]
        note = pending[route] = _Pending(body, now + _LIFETIME)
        self._try(note, copies, now)
        self._context.wake_by(note.due, self)

    def on_report(self, highest: int, lost: float) -> None:
        """That datagram has arrived, and that share of those since the report before has not."""
        for route, note in list(self._pending.items()):
            reported = [number for number in note.unreported if number <= highest]
            del note.unreported[: len(reported)]
            note.doubt *= lost ** len(reported)
            if highest in reported or note.doubt < _DOUBT:
                del self._pending[route]

    def on_new_session(self) -> None:
        for note in self._pending.values():
            note.unreported.clear()

    def on_timer(self, now: float) -> None:
        for route, note in list(self._pending.items()):
            if note.due <= now < note.expires:
                note.tries += 1
                self._try(note, min(note.copies + 1, _MOST_COPIES), now)
            if note.tries < _TRIES and max(note.due, now) < note.expires:
                self._context.wake_by(note.due, self)
            else:
                del self._pending[route]

    def _try(self, note: _Pending, copies: int, now: float) -> None:
        first = self._patience(now)
        wait = min(first * _BACK_OFF**note.tries, max(_LONGEST_WAIT, _LONGEST_BACK_OFF * first))
        note.due, note.copies = now + wait, copies
        note.unreported += self._send(note.body, copies, wait, now)
