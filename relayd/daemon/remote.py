"""An address that a node sends to.

Its name may not resolve yet, may move, and may have several addresses. The local address that leads to it may
change too, and a connected socket keeps the one that it started with.
"""

import asyncio
import errno
import logging
import socket
import threading
from contextlib import suppress
from typing import NamedTuple, Protocol

from relayd.daemon import routes
from relayd.daemon.sockets import Marks, Target, literal
from relayd.daemon.tasks import spawn
from relayd.daemon.values import Address

log = logging.getLogger(__name__)

CHECK_INTERVAL = 0.5
# A name is looked up at every check when trouble starts, and less often if it lasts or there is none.
_FRESH_TROUBLE, _LASTING_REFRESH, _REFRESH = 10.0, 1.2, 30.0
_UNANSWERED = 8  # datagrams, before a silent address gives way to the name's next one
# Seconds of sending with no error after which one has ceased. A host sends an ICMP error about once a second.
_ERROR_MEMORY = 3.0
_DWELL = 1.0, 8.0  # the least time that it gets, doubling in case the round trip is longer


async def resolve(address: Address) -> list[Target]:
    """Look a name up on a thread of its own, so that a resolver that hangs cannot hold up an exit."""
    target = literal(address)
    if target:
        return [target]
    loop = asyncio.get_running_loop()
    answers: asyncio.Queue[list[Target] | Exception] = asyncio.Queue()

    def look_up() -> None:
        try:
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
            answer: list[Target] | Exception = [(family, target) for family, *_, target in found]
        except Exception as error:  # raised again in the task that waits
            answer = error
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(answers.put_nowait, answer)

    threading.Thread(target=look_up, daemon=True).start()
    answer = await answers.get()
    if isinstance(answer, Exception):
        raise answer
    return answer


class Health(NamedTuple):
    error: OSError | None  # the latest on the socket
    sent: int  # datagrams so far
    heard: int  # anything that grows with each answer
    expects_answers: bool


class Sockets(Protocol):
    """The sockets that a node keeps connected to the address."""

    def use(self, target: Target) -> None:
        """Connect them all anew. May raise OSError."""

    def sources(self) -> set[Target]:
        """The local addresses that they send from."""

    def leave(self, source: Target, target: Target) -> None:
        """Connect anew those that send from this address. May raise OSError."""

    def probe(self) -> Health: ...

    def on_error(self, error: str) -> None:
        """Why the address cannot be reached. With no text, it can be again."""


class Remote:
    def __init__(self, address: Address, marks: Marks, sockets: Sockets) -> None:
        self.address, self.marks = address, marks
        self.problem: str | None = None
        self._sockets = sockets
        self._target: Target | None = None
        self._connected = False  # to that target
        self._answered = Health(None, 0, 0, False)  # as things stood at the last answer or switch
        self._resolved_at = self._switched_at = self._well_at = 0.0
        self._error_at: float | None = None  # of the latest, until errors cease
        self._sent, self._is_unresolved = 0, False  # at the last check
        self._dwell = _DWELL[0]
        self._task = spawn(self._watch())

    def tunnel_device(self) -> str | None:
        """The interface that the route leaves by, if that is a VPN's or another point-to-point one."""
        with suppress(OSError):
            if self._target and routes.is_tunnel(name := routes.interface_for(self._target, self.marks)):
                return name
        return None

    def close(self) -> None:
        self._task.cancel()

    async def _watch(self) -> None:
        while True:
            await self._check()
            await asyncio.sleep(CHECK_INTERVAL)

    async def _check(self) -> None:
        health, now = self._sockets.probe(), asyncio.get_running_loop().time()
        error = health.error
        has_sent, self._sent = health.sent != self._sent, health.sent
        if is_answered := health.heard != self._answered.heard:  # so an error was about single packets
            self._answered, self._dwell, error = health, _DWELL[0], None
        if error and error.errno in (errno.ENODEV, errno.ENXIO):  # its interface may have been made anew
            self._connected = False
        error = self._follow_route() or error
        unanswered = health.sent - self._answered.sent
        if error:
            self._on_error(error, now)
        elif self._target:
            self.problem = None
            if self._error_at is not None and (
                is_answered or (has_sent and now - self._error_at > _ERROR_MEMORY)
            ):
                self._error_at = None
                self._sockets.on_error("")
        if self._target and not error:
            self._well_at = self._well_at if unanswered else now
            troubled_refresh = 0 if now - self._well_at < _FRESH_TROUBLE else _LASTING_REFRESH
            if self.address.ip or now - self._resolved_at < (troubled_refresh if unanswered else _REFRESH):
                return
        try:
            targets = await resolve(self.address)
        except OSError as failure:
            self.problem, self._is_unresolved = (
                f"cannot resolve {self.address.host}: {failure.strerror}",
                True,
            )
            log.warning("%s; still trying", self.problem, extra=self._name_state)
            if self._target is None:
                self._error_at = now
                self._sockets.on_error("its name does not resolve")
            return
        self._resolved_at = now
        target = targets[0]
        if self._target in targets:
            silent = (
                health.expects_answers and unanswered >= _UNANSWERED and now - self._switched_at > self._dwell
            )
            target = targets[(targets.index(self._target) + bool(error or silent)) % len(targets)]
            if silent and target != self._target:
                self._dwell = min(2 * self._dwell, _DWELL[1])
        if self.address.ip is None and (target != self._target or self._is_unresolved):
            log.info("%s is at %s", self.address.host, target[1][0], extra=self._name_state)
        self._is_unresolved = False
        if target != self._target:
            self._answered, self._switched_at = health, now
            self._target, self._connected = target, False
            if error := self._follow_route():
                self._on_error(error, now)

    def _follow_route(self) -> OSError | None:
        """Connect anew if the route to the target now starts from another address."""
        target = self._target
        if target is None:
            return None
        try:
            chosen = routes.source_for(target, self.marks)
            if not self._connected:
                self._sockets.use(target)
                self._connected = True
            for source in self._sockets.sources() - {chosen}:
                if not routes.still_serves(source, target, self.marks):
                    self._sockets.leave(source, target)
                    log.info("the route to %s now starts from %s", self.address, chosen[1][0])
        except OSError as error:
            return error
        return None

    @property
    def _name_state(self) -> dict[str, str]:
        return {"state_of": f"name {self.address}"}

    def _on_error(self, error: OSError, now: float) -> None:
        self.problem, self._error_at = f"cannot reach {self.address}: {error.strerror}", now
        self._sockets.on_error(str(error.strerror))
