"""The largest datagram that crosses a link, found by probing (RFC 8899).

A link starts by trusting the source's size, and reports confirm it for nothing. If they confirm only smaller
packets, a search begins. Random loss must not pass for a limit, so each probe is followed by a small one,
and a size fails only after several rounds in which the small one alone arrived.
"""

import logging
import math
from collections.abc import Callable

from relayd.protocol.context import Context, Timed
from relayd.protocol.link.send_session import Sent
from relayd.protocol.wire.options import NO_LIMIT, SizeLimits
from relayd.protocol.wire.packets import MIN_MTU
from relayd.protocol.wire.probes import ProbeAck

log = logging.getLogger(__name__)

RAISE_INTERVAL = 600.0  # seconds for which a limit is believed: the RFC's PMTU_RAISE_TIMER
_TRUST, _TRUST_TRIPS = 3.0, 20  # a confirmed size is trusted for so many seconds or round trips, if longer
# A size is probed once so many reports, over so many seconds, have confirmed only later and smaller packets.
_DOUBT_REPORTS, _DOUBT_TIME = 3, 0.25
_RESOLUTION = 8  # bytes: the search ends this close to the limit
_LEAST_ROUND = 0.02  # seconds, so that one burst of losses does not take every round
_LATELY = 5.0  # seconds: a few packets at 9.6 kbit/s
_STALE = 60.0  # seconds: a node that was stopped for longer starts its search again, if there is still doubt
_SLOWEST_ROUND = 1.4  # seconds: a probe and its follower at 9.6 kbit/s
# A search that gets no answer in so many rounds is given up, and the link is left alone for so many seconds.
_UNANSWERED_ROUNDS, _UNANSWERED_REST = 12, 60.0
# The chance that loss alone fails a size, and the fewest rounds (the RFC's MAX_PROBES is 3). A mistake about
# the size in use restarts files, and one in mid-search only wastes some bytes.
_IN_USE, _MID_SEARCH = (1e-4, 6), (0.02, 3)
_MOST_ROUNDS = 30  # misses that fail a size on any link: chance gives so many once in 40,000 at 70% loss


class _Search:
    def __init__(self, fits: int, wanted: int) -> None:
        self.fits, self.wanted = fits, wanted
        self.fails = self.size = wanted  # the least size that has failed, and the one being probed
        self.rounds = self.answers = 0  # in all
        self.misses = 0  # rounds at this size in which only the small probe arrived
        self.patient = False  # packets of this size crossed lately, so it may only lack a policer's tokens
        self.checking = False  # the search is over, and `wanted` is getting its last chance

    @property
    def size_has_failed(self) -> bool:
        chance, least = _IN_USE if self.size == self.wanted else _MID_SEARCH
        loss = 1 - self.answers / max(self.rounds, self.answers, 1)
        return self.misses >= least and (loss**self.misses <= chance or self.misses >= _MOST_ROUNDS)


class PathMtu(Timed):
    def __init__(
        self,
        context: Context,
        name: Callable[[], str],
        send_probe: Callable[[int, int, float], None],
        on_limit: Callable[[], None],
        on_ended: Callable[[], object],
    ) -> None:
        """`send_probe(identity, size, now)` sends a datagram of that size, or the least if that is 0."""
        super().__init__()
        self._context, self._name, self._send_probe, self._on_limit = context, name, send_probe, on_limit
        self.limit, self._wanted, self._raise_at = NO_LIMIT, 0, math.inf
        self._unfragmented, self._unfragmented_until = NO_LIMIT, -math.inf
        self._confirmed, self._confirmed_until = MIN_MTU, -math.inf
        self._doubted, self._doubted_at, self._doubts = 0, 0.0, 0
        self._search: _Search | None = None
        self._identity, self._round_trip, self._round_at, self._next_round = 0, 0.0, 0.0, math.inf
        self._rest_until = -math.inf
        self._on_ended = on_ended
        self._data_at = -math.inf  # when a file's packets were last known to cross
        self._gains = 0.0  # reports that showed some crossing, in the _LATELY before that

    @property
    def probing(self) -> bool:
        """Whether the size in use is in doubt, and the next node is answering."""
        search = self._search
        return search is not None and search.answers + search.checking > 0 and search.wanted > self._wanted

    def limits(self, now: float) -> SizeLimits:
        return SizeLimits(self.limit, self._unfragmented if now < self._unfragmented_until else NO_LIMIT)

    def known(self, now: float) -> int | None:
        """The largest datagram that crosses whole, or None until the link has shown a limit."""
        least = min(self.limits(now))
        return least if least < NO_LIMIT else None

    def on_too_big(self, size: int, now: float) -> None:
        """This host's kernel says that it must fragment datagrams above this size."""
        self._unfragmented, self._unfragmented_until = max(size, MIN_MTU), now + RAISE_INTERVAL

    def on_sent(self, largest: int, now: float) -> None:
        trusted = self._confirmed if now < self._confirmed_until else MIN_MTU
        if max(trusted, self._doubted) < largest <= self.limit and self._search is None:
            if not self._doubted:
                self._doubted_at, self._doubts = now, 0
            self._doubted = largest

    def on_arrived(self, sent: Sent, round_trip: float, now: float) -> None:
        """A report shows that this datagram has arrived."""
        self._round_trip = round_trip
        self._confirm(sent.size, now)
        if self._search or now < self._rest_until:
            return
        if self._doubted and sent.at >= self._doubted_at:
            self._doubts += 1
            if self._doubts >= _DOUBT_REPORTS and sent.at - self._doubted_at > _DOUBT_TIME:
                self._start(MIN_MTU, self._doubted, now)
        elif now >= self._raise_at:
            self._start(self.limit, self._wanted, now)

    def stop(self) -> None:
        self._search = None

    def on_rank_gained(self, now: float) -> None:
        self._gains = self._gains * math.exp((self._data_at - now) / _LATELY) + 1
        self._data_at = now

    def on_ack(self, ack: ProbeAck, now: float) -> None:
        search = self._search
        if search is None or ack.identity != self._identity:
            return
        search.answers += 1
        self._confirm(ack.largest, now)
        if self._search is None:
            return
        if ack.largest >= search.size:
            search.fits = search.size
            self._next_size(search, now)
            return
        search.misses += not search.patient or self._spacing(search) == self._patient_round
        if search.size_has_failed:
            search.fails = min(search.fails, search.size)
            self._next_size(search, now)
        else:
            self._schedule(max(self._round_at + self._spacing(search), now))

    def on_timer(self, now: float) -> None:
        search = self._search
        if search is None:
            return
        if now < self._next_round:
            self._context.wake_by(self._next_round, self)
        elif search.rounds >= _UNANSWERED_ROUNDS * (search.answers + 1) or now - self._next_round > _STALE:
            self._search, self._doubted, self._rest_until = None, 0, now + _UNANSWERED_REST
            self._on_ended()
        else:
            search.rounds += 1
            self._round_at = now
            # Long packets may be lost more often, so the last check compares two that are nearly alike.
            for size in (search.size, search.fits if search.checking else 0):
                self._send_probe(self._identity, size, now)
            self._schedule(now + 2 * self._round_trip + _LEAST_ROUND + self._spacing(search))

    @property
    def _patient_round(self) -> float:
        """Twice the time in which a packet has lately crossed, so that a policer has tokens for the next."""
        return min(2 * _LATELY / max(self._gains, 1), _SLOWEST_ROUND)

    def _spacing(self, search: _Search) -> float:
        rising = _LEAST_ROUND * 4 ** min(search.rounds, 4)
        return min(rising, self._patient_round) if search.patient else _LEAST_ROUND

    def _confirm(self, size: int, now: float) -> None:
        if size >= self._confirmed or now >= self._confirmed_until:
            self._confirmed = max(size, MIN_MTU)
            self._confirmed_until = now + max(_TRUST, _TRUST_TRIPS * self._round_trip)
        if size >= self._doubted:
            self._doubted = 0
        if self._search and size >= self._search.wanted:
            self._search = None
            self._on_ended()
        if size >= self._wanted > 0:
            self.limit, self._wanted, self._raise_at = NO_LIMIT, 0, math.inf
            log.info("the link to %s carries packets of %d bytes again", self._name(), size)

    def _start(self, fits: int, wanted: int, now: float) -> None:
        self._search = _Search(fits, wanted)
        self._search.patient = now - self._data_at < _LATELY and wanted > self._wanted
        self._probe(self._search, wanted, now)

    def _next_size(self, search: _Search, now: float) -> None:
        search.patient = False
        if search.checking:
            self._finish(search, now)
        elif search.fails - search.fits > _RESOLUTION:
            self._probe(search, (search.fits + search.fails) // 2, now)
        else:
            search.checking, search.rounds, search.answers = True, 0, 0
            self._probe(search, search.wanted, now)

    def _probe(self, search: _Search, size: int, now: float) -> None:
        search.size, search.misses = size, 0
        self._identity = (self._identity + 1) & 0xFFFF
        self._schedule(now)

    def _schedule(self, when: float) -> None:
        self._next_round = when
        self._context.wake_by(when, self)

    def _finish(self, search: _Search, now: float) -> None:
        self._search, self._doubted, self._raise_at = None, 0, now + RAISE_INTERVAL
        self._wanted = max(self._wanted, search.wanted)
        self._on_ended()
        if search.fits != self.limit:
            self.limit = search.fits
            self._on_limit()
            log.warning(
                "the link to %s drops packets above %d bytes, so sources are told to send smaller ones",
                self._name(), search.fits,
            )  # fmt: skip
