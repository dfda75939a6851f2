"""A sender's SHA-256, worked out on another core while the blocks are being sent."""

import functools
import hashlib
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

_BEHIND = (
    16  # updates. If the hash is slower than the link, the sender waits for it rather than hold the file
)
_WORTH_A_THREAD = 1 << 16  # bytes; fewer take less time to hash than to hand over


@functools.cache
def _thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "hash")


class BackgroundHash:
    def __init__(self) -> None:
        self._hash = hashlib.sha256()  # it lets go of the GIL
        self._updates: deque[Future[None]] = deque()

    def update(self, data: bytes, /) -> None:
        if len(data) < _WORTH_A_THREAD and not self._updates:
            self._hash.update(data)
        else:
            self._updates.append(_thread().submit(self._hash.update, data))
            self._wait_until(_BEHIND)

    def digest(self) -> bytes:
        self._wait_until(0)
        return self._hash.digest()

    def _wait_until(self, left: int) -> None:
        while len(self._updates) > left:
            self._updates.popleft().result()
