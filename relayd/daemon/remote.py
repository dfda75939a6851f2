"""An address that a node sends to. Its name may not resolve yet, may move, and may have several addresses."""

import asyncio
import errno
import logging
import socket
import threading
from collections.abc import Callable
from contextlib import suppress

from relayd.daemon.sockets import Target, literal
from relayd.daemon.values import Address

log = logging.getLogger(__name__)

CHECK_INTERVAL = 0.5
_REFRESH = 30.0  # a name is looked up this often while all is well, and at every check while it is not


async def resolve(address: Address) -> list[Target]:
    """Look a name up on a thread of its own, so that a resolver that hangs cannot hold up an exit."""
    target = literal(address)
    if target:
        return [target]
    loop = asyncio.get_running_loop()
    answers: asyncio.Queue[list[Target] | OSError] = asyncio.Queue()

    def look_up() -> None:
        try:
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
            answer: list[Target] | OSError = [(family, target) for family, *_, target in found]
        except OSError as error:
            answer = error
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(answers.put_nowait, answer)

    threading.Thread(target=look_up, daemon=True).start()
    answer = await answers.get()
    if isinstance(answer, OSError):
        raise answer
    return answer


class Remote:
    def __init__(
        self,
        address: Address,
        use: Callable[[Target], None],
        probe: Callable[[], tuple[OSError | None, bool]],
    ) -> None:
        """`use` switches address. `probe` gives the latest socket error, and if sends go unanswered."""
        self.address = address
        self.problem: str | None = None
        self._use, self._probe = use, probe
        self._target: Target | None = None
        self._failed: OSError | None = None  # the last attempt to use it
        self._resolved_at = 0.0
        self._task: asyncio.Task[None] | None = None

    async def start(self) -> None:
        self._task = asyncio.create_task(self._watch())
        if self.address.ip:
            await asyncio.sleep(0)  # it is connected by the time this returns

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    async def _watch(self) -> None:
        while True:
            await self._check()
            await asyncio.sleep(CHECK_INTERVAL)

    async def _check(self) -> None:
        error, unanswered = self._probe()
        error, self._failed = error or self._failed, None
        now = asyncio.get_running_loop().time()
        if error:
            self._complain(f"cannot reach {self.address}: {error.strerror}")
        elif self._target and not unanswered:
            self.problem = None
            if self.address.ip or now - self._resolved_at < _REFRESH:
                return
        try:
            targets = await resolve(self.address)
        except OSError as failure:
            self._complain(f"cannot resolve {self.address.host}: {failure.strerror}")
            return
        self._resolved_at = now
        target = targets[0]
        if self._target in targets:
            target = targets[(targets.index(self._target) + bool(error or unanswered)) % len(targets)]
        # Any error but a refusal may mean that this host's own address has changed.
        if target != self._target or (error and error.errno != errno.ECONNREFUSED):
            self._switch(target)

    def _switch(self, target: Target) -> None:
        previous, self._target = self._target, target
        try:
            self._use(target)
        except OSError as error:
            self._complain(f"cannot reach {self.address}: {error.strerror}")
            self._failed = error
        else:
            if previous != target and self.address.ip is None:
                log.info("%s is at %s", self.address.host, target[1][0])

    def _complain(self, problem: str) -> None:
        self.problem = problem
        log.warning("%s; still trying", problem)
