"""The receiving half of a session: opens datagrams, and reports what arrived."""

import math
from collections import deque
from typing import TypeAlias

from relayd.native.packets import Opener
from relayd.protocol.wire.envelope import Cipher, session_cipher
from relayd.protocol.wire.reports import CLOCK_UNIT, Report

# One batch's share of a burst: flow, number, flags, size, seconds to live, label, data packets, packets.
Run: TypeAlias = tuple[int, int, int, int, float, int, int, list[bytes]]

_MATURE = 0.1  # a packet is lost, not reordered, once later ones have been here this long
_REORDER_HALF_LIFE = 1.0
_MOST_TOP_UP_WAIT = 0.02  # a needless top-up costs less than waiting for rare stragglers
_MARK_STEP = 0.001
_MARKS_KEPT = 512
_REPEATS = 3  # reports that carry each rank
_RANKS_PER_REPORT = 48  # fits the least MTU

# A report goes out after _BUSY_INTERVAL if that many packets were sent, and otherwise after _IDLE_INTERVAL.
_BUSY_PACKETS, _BUSY_INTERVAL, _IDLE_INTERVAL = 24, 0.01, 0.25
_FIRST_PACKETS = 12  # these are answered at once, so that the sender sees the delay from before its own queue


class ReceiveSession:
    def __init__(self, prefix: bytes, keys: tuple[bytes, ...]) -> None:
        self.prefix = prefix
        self.enveloped = not keys
        self.opener = Opener()
        self.heard = -math.inf
        self.report_due = math.inf
        self._ciphers: list[Cipher | None] = [None]
        self.set_keys(keys)
        self._marks: deque[tuple[float, int]] = deque()  # the highest sequence number, over time
        self._highest_at = 0.0
        self._lateness, self._lateness_at = 0.0, 0.0
        self._ranks: dict[int, list[int]] = {}
        self._reported_at, self._reported_highest = -math.inf, 0

    def set_keys(self, keys: tuple[bytes, ...]) -> None:
        if keys:
            self._ciphers = [session_cipher(key, self.prefix[1:]).decrypt for key in keys]

    def open(self, datagrams: list[bytes], now: float) -> tuple[list[Run], list[bytes], int, int]:
        """Return the runs, the other messages, and how many datagrams failed the check or were repeats."""
        opener, ciphers = self.opener, self._ciphers
        before = opener.highest
        runs, messages, failed, repeated, late = opener.open(datagrams, ciphers[0])
        for index in range(1, len(ciphers)):
            if not failed:
                break
            tried = len(failed)
            more_runs, more_messages, failed, more_repeated, _ = opener.open(failed, ciphers[index])
            runs += more_runs
            messages += more_messages
            repeated += more_repeated
            if len(failed) < tried:  # the peer has moved to this key
                ciphers.insert(0, ciphers.pop(index))
        if late:
            self._note_reordering(opener.highest - late, now)
        if opener.highest > before:
            self._mark(now)
        return runs, messages, len(failed), repeated

    def wants_report(self, now: float) -> None:
        """Something other than a report arrived. Reports go unanswered, or they would never stop."""
        busy = self.opener.highest - self._reported_highest >= _BUSY_PACKETS
        due = self._reported_at + (_BUSY_INTERVAL if busy else _IDLE_INTERVAL)
        if self.opener.packets <= _FIRST_PACKETS:
            due = now
        if due < self.report_due:
            self.report_due = max(due, now)

    def report_rank(self, key: int, rank: int, by: float) -> None:
        self._ranks[key] = [rank, _REPEATS]
        if by < self.report_due:
            self.report_due = by

    def reports(self, overflows: int, now: float) -> list[bytes]:
        lateness = self._reordering(now)
        self._settle(now, lateness)
        opener = self.opener
        settled = opener.highest
        if lateness > _MARK_STEP / 4:
            settled = self._highest_by(now - min(1.25 * lateness + _MARK_STEP, _MOST_TOP_UP_WAIT))
        ranks = []
        for key, entry in list(self._ranks.items()):
            ranks.append((key, entry[0]))
            entry[1] -= 1
            if not entry[1]:
                del self._ranks[key]
        self.report_due, self._reported_at, self._reported_highest = math.inf, now, opener.highest
        return [
            Report(
                int.from_bytes(self.prefix[5:]), opener.highest, int(self._highest_at / CLOCK_UNIT),
                now - self._highest_at, settled, opener.total, opener.lost, opener.bursts, opener.bytes,
                opener.packets, overflows, ranks[at : at + _RANKS_PER_REPORT],
            ).encode()
            for at in range(0, len(ranks) or 1, _RANKS_PER_REPORT)
        ]  # fmt: skip

    def _mark(self, now: float) -> None:
        marks = self._marks
        self._highest_at = now
        if marks and now - marks[-1][0] < _MARK_STEP:
            now = marks.pop()[0]
        marks.append((now, self.opener.highest))
        if len(marks) > _MARKS_KEPT:
            self.opener.settle(marks.popleft()[1])

    def _settle(self, now: float, lateness: float) -> None:
        marks, mature = self._marks, now - max(_MATURE, 2 * lateness)
        while marks and marks[0][0] <= mature:
            highest = marks.popleft()[1]
            if not marks or marks[0][0] > mature:
                self.opener.settle(highest)

    def _highest_by(self, when: float) -> int:
        for at, highest in reversed(self._marks):
            if at <= when:
                return highest
        return self._marks[0][1] - 1 if self._marks else self.opener.highest

    def _note_reordering(self, sequence: int, now: float) -> None:
        overtaken = now
        for at, highest in reversed(self._marks):
            if highest < sequence:
                break
            overtaken = at
        self._lateness = max(self._reordering(now), now - overtaken, _MARK_STEP / 2)
        self._lateness_at = now

    def _reordering(self, now: float) -> float:
        """How long after its successors a packet has lately arrived."""
        if not self._lateness:
            return 0.0
        return self._lateness * math.pow(0.5, (now - self._lateness_at) / _REORDER_HALF_LIFE)
