"""Finds out whether an entry's own packets are coming back to it as a client's datagrams.

That happens when the route to the next node leads into a VPN that the entry itself carries. The VPN encrypts
them, so they cannot be recognised. So under heavy traffic with a silent next node, the entry holds its input
back for a moment. It is a loop if the input then stops, and starts again when the entry sends mere fillers.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

from relayd.daemon.endpoint import Groups
from relayd.daemon.tasks import spawn
from relayd.protocol.stats import Drop

log = logging.getLogger(__name__)

MEND = "Route that address outside the VPN, or give the VPN's mark with --fwmark"
_SILENCE = 0.5  # seconds without a word from the next node
_WINDOW, _SURGE = 0.1, 100  # in so many seconds, a loop brings at least so many datagrams on a small host
_DIED_DOWN = 0.1  # the share of a surge that may be the VPN's own traffic
_FILLERS, _TRIALS = 100, 2  # at least half must come back each time, so that a burst cannot pass for them
_RECHECK = 5.0  # seconds between trials while datagrams are being dropped
_HELD_BYTES = 16 << 20  # a trial's worth at 200 Mbit/s; a loop can bring more, and that is dropped


class Hooks(NamedTuple):
    heard: Callable[[], int]  # a count that grows with each answer from the next node
    take: Callable[[Groups], None]
    drop: Callable[[Groups, Drop], None]
    send_fillers: Callable[[int], None]
    next_node: Callable[[], object]


class LoopGuard:
    def __init__(self, hooks: Hooks) -> None:
        self._looping = False
        self._hooks, self._loop = hooks, asyncio.get_running_loop()
        self._last_heard, self._heard_at = hooks.heard(), self._loop.time()
        self._tried = False  # in this silence
        self._arrived, self._window_end, self._before_window = 0, 0.0, 0
        self._held: Groups | None = None
        self._held_bytes = 0

    def on_input(self, groups: Groups) -> None:
        self._arrived += sum([len(datagrams) for _, datagrams in groups])
        if self._looping or self._held_bytes > _HELD_BYTES:
            self._hooks.drop(groups, Drop.LOOP if self._looping else Drop.QUEUE_FULL)
        elif self._held is not None:
            self._held += groups
            self._held_bytes += sum(len(datagram) for _, datagrams in groups for datagram in datagrams)
        else:
            self._hooks.take(groups)
            if (now := self._loop.time()) >= self._window_end:
                self._review(now)

    def release(self) -> None:
        """Hold nothing back any longer."""
        held, self._held, self._held_bytes = self._held, None, 0
        if held and self._looping:
            self._hooks.drop(held, Drop.LOOP)
        elif held:
            self._hooks.take(held)

    def _review(self, now: float) -> None:
        arrived = self._arrived
        surge = (arrived - self._before_window) * _WINDOW / (now - self._window_end + _WINDOW)
        self._window_end, self._before_window = now + _WINDOW, arrived
        if self._answered():
            self._last_heard, self._heard_at, self._tried = self._hooks.heard(), now, False
        elif surge >= _SURGE and now - self._heard_at > _SILENCE and not self._tried:
            self._tried, self._held = True, []
            spawn(self._try(surge))

    def _answered(self) -> bool:
        return self._hooks.heard() != self._last_heard

    async def _try(self, surge: float) -> None:
        await asyncio.sleep(1.5 * _WINDOW)  # for what is on its way round
        self._looping = await self._count_arrivals() < _DIED_DOWN * surge and await self._echoes()
        self.release()
        if not self._looping:
            return
        log.error(
            "routing loop: what this entry sends to %s comes back to it as its client's traffic, so that is "
            "being dropped. %s", self._hooks.next_node(), MEND,
        )  # fmt: skip
        # Calls still go out, and are answered as soon as the route is right.
        checked_at = self._loop.time()
        while not self._answered():
            await asyncio.sleep(_WINDOW)
            if self._loop.time() - checked_at > _RECHECK:
                if not await self._echoes():
                    break
                checked_at = self._loop.time()
        self._looping = self._tried = False
        log.info("taking datagrams again")

    async def _echoes(self) -> bool:
        for _ in range(_TRIALS):
            quiet = await self._count_arrivals()
            fillers = _FILLERS + quiet  # to stand out from the VPN's own traffic
            self._hooks.send_fillers(fillers)
            if await self._count_arrivals() < quiet + fillers / 2 or self._answered():
                return False
        return True

    async def _count_arrivals(self) -> int:
        before = self._arrived
        await asyncio.sleep(_WINDOW)
        return self._arrived - before
