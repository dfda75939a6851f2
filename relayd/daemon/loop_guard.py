"""Finds out whether an entry's own packets are coming back to it as a client's datagrams.

That happens when the route to the next node leads into a VPN that the entry itself carries. The VPN encrypts
them, so they cannot be recognised. But they multiply, and they stop when the entry stops. So under heavy
traffic with a silent next node, the entry holds its input back for a moment, and sees whether it goes on.
"""

import asyncio
import logging
import random
from collections.abc import Callable

from relayd.daemon.endpoint import Groups
from relayd.daemon.tasks import spawn

log = logging.getLogger(__name__)

MEND = "Route that address outside the VPN, or give the VPN's mark with --fwmark"
_SILENCE = 0.5  # seconds without a word from the next node
_WINDOW, _SURGE = 0.1, 100  # in so many seconds, a loop brings at least so many datagrams on a small host
_DIED_DOWN = 0.1  # the share of a surge's rate that may be the VPN's own traffic
_TRIALS = 3  # of varying length, so that a source that sends in bursts cannot pass for a loop
_HELD_BYTES = 16 << 20  # a trial's worth at 500 Mbit/s; a loop can bring more, and that is dropped


class LoopGuard:
    def __init__(
        self,
        heard: Callable[[], int],
        take: Callable[[Groups], None],
        drop: Callable[[Groups], None],
        next_node: Callable[[], object],
    ) -> None:
        """`heard` gives a count that grows with each answer from the next node."""
        self.has_found_loop = self._looping = False
        self._heard, self._take, self._drop, self._next_node = heard, take, drop, next_node
        self._loop = asyncio.get_running_loop()
        self._last_heard, self._heard_at = heard(), self._loop.time()
        self._tried = False  # in this silence
        self._arrived, self._window_end, self._before_window = 0, 0.0, 0
        self._held: Groups | None = None
        self._held_bytes = 0

    def on_input(self, groups: Groups) -> None:
        self._arrived += sum([len(datagrams) for _, datagrams in groups])
        if self._looping or self._held_bytes > _HELD_BYTES:
            self._drop(groups)
        elif self._held is not None:
            self._held += groups
            self._held_bytes += sum(len(datagram) for _, datagrams in groups for datagram in datagrams)
        else:
            self._take(groups)
            if (now := self._loop.time()) >= self._window_end:
                self._review(now)

    def _review(self, now: float) -> None:
        surge = self._arrived - self._before_window
        recent, self._window_end, self._before_window = (
            now < self._window_end + _WINDOW,
            now + _WINDOW,
            self._arrived,
        )
        if self._answered():
            self._last_heard, self._heard_at, self._tried = self._heard(), now, False
        elif recent and surge >= _SURGE and now - self._heard_at > _SILENCE and not self._tried:
            self._tried = True
            spawn(self._try(surge / _WINDOW))

    def _answered(self) -> bool:
        return self._heard() != self._last_heard

    async def _try(self, surge: float) -> None:
        """`surge` is in datagrams a second."""
        for trial in range(_TRIALS):
            self._held = []
            await asyncio.sleep(_WINDOW * random.uniform(1, 1.5))  # for what is on its way round
            died_down = await self._rate_over(_WINDOW) < _DIED_DOWN * surge and not self._answered()
            held, self._held, self._held_bytes = self._held, None, 0
            if died_down and trial == _TRIALS - 1:
                self._drop(held)
                await self._contain(surge)
                return
            self._take(held)
            surge = await self._rate_over(2 * _WINDOW)
            if not died_down or surge < _SURGE / _WINDOW:
                return

    async def _contain(self, surge: float) -> None:
        """Take no datagrams. Notes still go out, and are answered as soon as the route is right."""
        self.has_found_loop = self._looping = True
        log.error(
            "routing loop: what this entry sends to %s comes back to it as its client's traffic, so that is "
            "being dropped. %s",
            self._next_node(),
            MEND,
        )
        rates: list[float] = []
        while not self._answered() and sum(rates) <= len(rates) * _DIED_DOWN * surge:
            rates = [*rates[-19:], await self._rate_over(_WINDOW)]
        self._looping = self._tried = False
        log.info("taking datagrams again")

    async def _rate_over(self, seconds: float) -> float:
        before, started = self._arrived, self._loop.time()
        await asyncio.sleep(seconds)
        return (self._arrived - before) / (self._loop.time() - started)
