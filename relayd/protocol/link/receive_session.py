"""The receiving half of a session: opens datagrams, and reports what arrived."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

from relayd.native.packets import Arrival, Batch, Cipher, Lane, Opener, Run
from relayd.protocol.context import STALL
from relayd.protocol.fast_path import Way
from relayd.protocol.link.watch import Watch
from relayd.protocol.settings import LinkSettings
from relayd.protocol.wire.envelope import CHACHA, FIRST_TWO_WAY, is_returning, session_cipher
from relayd.protocol.wire.options import NO_OPTIONS, Options
from relayd.protocol.wire.reports import (
    CLOCK_UNIT,
    RANK_REPEATS,
    RANKS_PER_REPORT,
    REPORTS_PER_ROUND,
    Report,
)

_LOSS_DELAY = 0.1  # seconds: a packet is lost, not reordered, once later ones have been here this long
_REORDER_HALF_LIFE = 1.0  # seconds in which the memory of a reordering halves
_MOST_TOP_UP_WAIT = 0.02  # seconds; a needless top-up costs less than waiting longer for a reordered packet
_HURRY_MEMORY = 1.0  # seconds for which that holds after the last rank that could not wait
_ELASTIC_MEMORY = 5.0  # seconds without a file's packets after which it has ended, even at 9.6 kbit/s
_REORDER_MARGIN = 1.25  # times the reordering lately seen: RACK's quarter (RFC 8985)
_HISTORY_STEP, _HISTORY_LENGTH = 0.001, 512  # seconds between records of the highest number, and how many
# In a report. With RANKS_PER_REPORT they fit the least MTU, and a receiver takes only 8 files at once.
MOST_CREDITS = 16

# A report goes out after _BUSY_INTERVAL seconds if that many packets came, or else after _IDLE_INTERVAL.
_BUSY_PACKETS, _BUSY_INTERVAL, _IDLE_INTERVAL = 24, 0.01, 0.25
_CALM_INTERVAL = 0.15  # in place of _BUSY_INTERVAL for live traffic with no gaps: one for each rate sample
# So many of a session's first packets, and of its first elastic ones, are reported at once. The sender then
# measures the delay before it has a queue, and the link's rate from their spacing.
_FIRST_PACKETS = 12


class Checked(NamedTuple):
    """What became of a burst."""

    arrivals: list[Arrival]
    messages: list[bytes]  # all but DATA and MARK
    passed_bytes: int
    newest: bool  # it had the highest sequence number so far
    failed: int  # datagrams with a wrong tag or checksum
    repeated: int
    at: float

    @property
    def datagrams(self) -> int:
        return len(self.messages) + sum(len(arrival.packets) for arrival in self.arrivals)


class ReceiveSession:
    def __init__(self, prefix: bytes, settings: LinkSettings) -> None:
        self.prefix = prefix  # with a key it starts with KEYED, whichever cipher is in use
        self.keyed, self.returning = bool(settings.keys), is_returning(prefix)
        self._opener = Opener()
        self.heard = -math.inf
        self.report_due = math.inf
        self.on_report_due: Callable[[], object] = lambda: None  # for changes that lanes make
        self.way_in: Way | None = None  # set while lanes may take its packets
        self._passed_as = prefix  # how the last datagram that passed began
        self._ciphers: dict[bytes, list[Cipher | None]] = {}  # by such a prefix, one for each key
        self._settings = settings
        self._history: list[tuple[float, int]] = []  # the highest sequence number, over time
        self._highest_at = 0.0
        self._lateness, self._lateness_at = 0.0, 0.0
        self._ranks: dict[int, list[int]] = {}  # by a file's batch: its rank, and reports yet to carry it
        self.watch = Watch()
        self._reported_at, self._reported_highest = -math.inf, 0
        self.round_time = 0.0  # as an elastic flow last stated it
        self._elastic_arrivals = 0
        self._elastic_at = self._hurried_at = -math.inf

    @property
    def highest(self) -> int:
        return self._opener.highest

    @property
    def packets(self) -> int:
        return self._opener.packets

    @property
    def two_way(self) -> bool:
        """Whether its sender hears us, so that nothing of it counts until it has answered."""
        return self.keyed and self._opener.highest >= FIRST_TWO_WAY

    @property
    def wants_chacha(self) -> bool:
        """Whether its sender has shown that it can use ChaCha20, which this node prefers."""
        return self._settings.prefers_chacha and self._passed_as[0] == CHACHA

    def configure(self, settings: LinkSettings) -> None:
        if self.keyed == bool(settings.keys):
            self._settings = settings
            self._ciphers.clear()

    def open(self, prefix: bytes, datagrams: list[bytes], now: float, waited: float = 0.0) -> Checked:
        opener, ciphers = self._opener, self._ciphers.get(prefix)
        if ciphers is None:
            keys = self._settings.keys
            ciphers = self._ciphers[prefix] = (
                [session_cipher(key, prefix) for key in keys] if keys else [None]
            )
        highest, passed, packets = opener.highest, opener.bytes, opener.packets
        arrivals, messages, failed, repeated, late = opener.open(datagrams, ciphers[0])
        for index in range(1, len(ciphers)):
            if not failed:
                break
            again = opener.open(failed, ciphers[index])
            arrivals += again.arrivals
            messages += again.messages
            repeated += again.repeated
            if len(again.failed) < len(failed):  # the peer has moved to this key
                ciphers.insert(0, ciphers.pop(index))
            failed = again.failed
        if late:
            self._note_reordering(opener.highest - late, now)
        if opener.highest > highest:
            self._record_highest(now, waited)
        if opener.highest - highest > opener.packets - packets:
            self.watch.on_gap(now)
        if opener.bytes > passed:
            self.heard, self._passed_as = now, prefix
        return Checked(
            arrivals, messages, opener.bytes - passed, opener.highest > highest, len(failed), repeated, now
        )

    def lane_for(self, batch: Batch, flags: int, until: float, now: float) -> Lane | None:
        """One that takes the session's next packets of a batch, and has yet to be told where they go."""
        ciphers = self._ciphers.get(self._passed_as)
        if self.way_in is None or ciphers is None:
            return None
        lane = Lane(batch, *self.way_in, until)
        lane.from_link(self._opener, ciphers[0], self._passed_as, flags)
        self._tell_lanes(now)
        return lane

    def on_run(self, run: Run, now: float) -> None:
        self.heard = run.times[-1]
        self._record_highest(self.heard)
        self.on_ack_eliciting(now)
        self.on_report_due()

    def on_ack_eliciting(self, now: float) -> None:
        """Something other than a report arrived. Reports go unanswered, or they would never stop."""
        busy = self._opener.highest - self._reported_highest >= _BUSY_PACKETS
        due = self._reported_at + (self._busy_interval(now) if busy else _IDLE_INTERVAL)
        if now - self._elastic_at < self.round_time:
            due = self._reported_at + self.round_time / REPORTS_PER_ROUND
        if (for_gap := self.watch.due(self._reported_at, now)) < due:
            due = min(due, max(for_gap, now + self._reorder_wait(now)))
        if self._opener.packets <= _FIRST_PACKETS:
            due = now
        if due < self.report_due:
            self.report_due = max(due, now)

    def on_elastic(self, round_time: float, now: float) -> None:
        """Packets of an elastic flow have come, whose sender sets the pace of reports."""
        self.round_time, self._elastic_at = round_time, now
        self._elastic_arrivals += 1
        if self._elastic_arrivals <= _FIRST_PACKETS:
            self.report_due = now

    def report_soon(self, now: float) -> None:
        self.report_due = min(
            self.report_due, max(self._reported_at + self.round_time / REPORTS_PER_ROUND, now)
        )

    def report_rank(self, key: int, rank: int, by: float) -> None:
        self._ranks[key] = [rank, RANK_REPEATS]
        if by < math.inf:
            self._hurried_at = by
        if by < self.report_due:
            self.report_due = by

    def answer(self, key: int, width: int, now: float) -> None:
        """The sender of a watched batch has asked for its rank."""
        self.watch.on_asked(key, width, now)
        self.report_due = now

    def reports(self, overflows: int, credits: tuple[tuple[int, int], ...], now: float) -> list[bytes]:
        lateness = self._reordering(now)
        self._settle(now, lateness)
        opener = self._opener
        settled = opener.highest
        if wait := self._reorder_wait(now):
            settled = self._highest_by(now - wait)
        ranks, self.report_due = self.watch.take(now)
        for key, entry in list(self._ranks.items()):
            ranks.append((key, entry[0]))
            entry[1] -= 1
            if not entry[1]:
                del self._ranks[key]
        self._reported_at, self._reported_highest = now, opener.highest
        self._tell_lanes(now)
        asks = self.keyed and self._settings.prefers_chacha
        options = Options(credits=credits, chacha=asks) if credits or asks else NO_OPTIONS
        return [
            Report(
                int.from_bytes(self.prefix[5:]), opener.highest, int(self._highest_at / CLOCK_UNIT),
                now - self._highest_at, settled, opener.total, opener.lost, opener.bursts, opener.bytes,
                opener.packets, overflows, ranks[at : at + RANKS_PER_REPORT], options,
            ).encode()
            for at in range(0, len(ranks) or 1, RANKS_PER_REPORT)
        ]  # fmt: skip

    def _busy_interval(self, now: float) -> float:
        calm = self.watch.is_calm(now) and now - self._hurried_at > _HURRY_MEMORY
        return _CALM_INTERVAL if calm else _BUSY_INTERVAL

    def _tell_lanes(self, now: float) -> None:
        """Leave to the slow path each packet that would make a report due. A file's must set the timer."""
        opener, reported_at = self._opener, self._reported_at
        opener.busy_number = self._reported_highest + _BUSY_PACKETS
        opener.busy_at = reported_at + self._busy_interval(now)
        opener.report_at = reported_at + _IDLE_INTERVAL
        elastic = now - self._elastic_at < max(self.round_time, _HURRY_MEMORY)
        untimed = self.report_due == math.inf or self._elastic_arrivals <= _FIRST_PACKETS
        if (
            opener.packets <= _FIRST_PACKETS
            or (elastic and untimed)
            or self.watch.due(reported_at, now) < self.report_due
        ):
            opener.report_at = -math.inf

    def _record_highest(self, now: float, waited: float = 0.0) -> None:
        """A stall must not pass for the link's queue, except to a file, which should wait for a slow host."""
        history, excused = self._history, waited > STALL and now - self._elastic_at > _ELASTIC_MEMORY
        self._highest_at = max(now - waited, self._highest_at) if excused else now
        if history and now - history[-1][0] < _HISTORY_STEP:
            now = history.pop()[0]
        history.append((now, self._opener.highest))
        if len(history) > _HISTORY_LENGTH:
            self._opener.settle(history.pop(0)[1])

    def _settle(self, now: float, lateness: float) -> None:
        history, cutoff = self._history, now - max(_LOSS_DELAY, 2 * lateness)
        if old := bisect_right(history, (cutoff, math.inf)):
            self._opener.settle(history[old - 1][1])
            del history[:old]

    def _highest_by(self, when: float) -> int:
        for at, highest in reversed(self._history):
            if at <= when:
                return highest
        return self._history[0][1] - 1 if self._history else self._opener.highest

    def _note_reordering(self, sequence: int, now: float) -> None:
        overtaken = now
        for at, highest in reversed(self._history):
            if highest < sequence:
                break
            overtaken = at
        self._lateness = max(self._reordering(now), now - overtaken, _HISTORY_STEP / 2)
        self._lateness_at = now

    def _reorder_wait(self, now: float) -> float:
        """How long a packet that is missing may yet come."""
        lateness = self._reordering(now)
        if lateness <= _HISTORY_STEP / 4:
            return 0.0
        most = (
            _MOST_TOP_UP_WAIT if now - max(self._hurried_at, self.watch.until) < _HURRY_MEMORY else math.inf
        )
        return min(_REORDER_MARGIN * lateness + _HISTORY_STEP, most)

    def _reordering(self, now: float) -> float:
        """How long after its successors a packet has lately arrived."""
        if not self._lateness:
            return 0.0
        return self._lateness * math.pow(0.5, (now - self._lateness_at) / _REORDER_HALF_LIFE)
