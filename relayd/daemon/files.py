"""`send` and `receive`: the disk's side of a file transfer."""

import errno
import logging
import math
import os
import random
import socket
import stat
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeVar

from relayd.daemon import logs, progress
from relayd.daemon.config import Config, ConfigError
from relayd.daemon.hashing import BackgroundHash
from relayd.daemon.service import N, Service
from relayd.daemon.storage import Folder
from relayd.daemon.tasks import spawn
from relayd.protocol.settings import LinkSettings
from relayd.protocol.transfer.files import Begin, File, Outcome, Received
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.tunnel.exit import Exit

log = logging.getLogger(__name__)

R = TypeVar("R", bound=Receiver | Exit)

_LINGER = 3.0  # with --once, how long to go on answering a sender whose goodbye has not come
_NEXT_FILE_WAIT = 60.0  # and how long to wait for a file that the sender said would follow


class Reader:
    """A file to send. Raises OSError with the cause."""

    def __init__(self, path: str) -> None:
        self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # opening a pipe must not hang
        self._stat = os.fstat(self._descriptor)
        self.size = self._stat.st_size
        if not stat.S_ISREG(self._stat.st_mode):
            self.close()
            is_folder = stat.S_ISDIR(self._stat.st_mode)
            raise OSError(errno.EINVAL, "it is a directory" if is_folder else "it is not a regular file")
        try:
            if os.pread(self._descriptor, 1, self.size):  # as in /proc
                raise OSError(errno.EINVAL, "it is longer than its stated size; copy it first")
        except OSError:
            self.close()
            raise

    def read(self, offset: int, length: int) -> bytes:
        data, now = os.pread(self._descriptor, length, offset), os.fstat(self._descriptor)
        if len(data) != length or (now.st_size, now.st_mtime_ns) != (self.size, self._stat.st_mtime_ns):
            raise OSError(errno.EIO, "it changed while it was being sent")
        return data

    def close(self) -> None:
        os.close(self._descriptor)


class _FileService(Service[N]):
    async def start(self, listener: socket.socket | None) -> None:
        await super().start(listener)
        self._bars = spawn(progress.show(self._transfers))

    async def stop(self) -> None:
        self._bars.cancel()
        await super().stop()

    def _transfers(self) -> progress.Transfers:
        raise NotImplementedError

    def _finish(self, code: int) -> None:
        if not self.finished.done():
            self.finished.set_result(code)


class SendService(_FileService[FileSender]):
    def __init__(self, config: Config, paths: Sequence[str]) -> None:
        node = FileSender(
            random.SystemRandom(), config.next_link, config.source, config["one-way"], config["timeout"]
        )
        super().__init__(config, node)
        self._paths = deque(paths)
        self._current: tuple[str, Reader] | None = None
        self._started, self._sent_before = 0.0, 0

    async def start(self, listener: socket.socket | None) -> None:
        await super().start(listener)
        self._begin()

    def _begin(self) -> None:
        path = self._paths.popleft()
        shown = plain_text(os.fsencode(path))
        try:
            reader = Reader(path)
        except OSError as error:
            self._fail(shown, f"cannot read it: {error.strerror}")
            return
        self._current = shown, reader
        self._started, self._sent_before = self.loop.time(), self.node.traffic.forward.bytes_sent
        name = os.fsencode(os.path.basename(path))
        self.node.start(
            File(name, reader.size, reader.read, bool(self._paths), BackgroundHash), self._started
        )
        self.loop.call_soon(self.turn)

    def _after_turn(self, now: float) -> None:
        outcome = self.node.outcome
        if self._current is None or outcome is None:
            return
        (shown, reader), self._current = self._current, None
        reader.close()
        problem = self.remote and self.remote.problem
        if not outcome.ok:
            self._fail(shown, f"{outcome.text} ({problem})" if problem else outcome.text)
        elif self.config["one-way"] and problem:
            self._fail(shown, problem)
        else:
            logs.result(self._summary(shown, reader.size, outcome, now))
            if self._paths:
                self._begin()
            else:
                self._finish(0)

    def _summary(self, shown: str, size: int, outcome: Outcome, now: float) -> str:
        cost = (self.node.traffic.forward.bytes_sent - self._sent_before) / max(size, 1)
        costs = f", {cost:.2f} wire bytes per byte" if size >= 100_000 else ""
        result = (
            "one way, so not confirmed"
            if self.config["one-way"]
            else f"verified and stored as {outcome.text}"
        )
        return f"sent {shown}: {progress.describe(size, now - self._started)}{costs}; {result}"

    def _fail(self, shown: str, why: str) -> None:
        rest = f"; {len(self._paths)} more were not sent" if self._paths else ""
        log.error("%s: %s%s", shown, why, rest)
        self._finish(1)

    def _transfers(self) -> progress.Transfers:
        if self._current is None:
            return {}
        shown, reader = self._current
        return {reader: (shown, self.node.bytes_arrived, reader.size)}


class ReceiveService(_FileService[R]):
    def __init__(
        self, config: Config, make: Callable[[random.Random, LinkSettings, Begin | None], R]
    ) -> None:
        try:
            self._folder = Folder(config["output"]) if config["output"] else None
        except OSError as error:
            raise ConfigError(
                f"output {config['output']}: cannot store files there: {error.strerror}"
            ) from None
        begin = self._folder.begin if self._folder else None
        super().__init__(config, make(random.SystemRandom(), config.listen_link, begin))
        self._receiver = self.node.file_receiver
        self._last: Received | None = None
        self._last_at = math.inf

    def _after_turn(self, now: float) -> None:
        while self._receiver.received:
            received = self._last = self._receiver.received.pop(0)
            self._last_at = now
            if received.outcome.ok:
                summary = progress.describe(received.size, received.seconds)
                logs.result(f"received {received.outcome.text}: {summary}; verified")
            else:
                log.error("%s: %s", received.name, received.outcome.text)
            if self.config.values.get("once"):
                self.loop.call_soon(self._check_once, received)

    def _check_once(self, last: Received) -> None:
        if last is not self._last or self.finished.done():
            return
        now, receiver = self.loop.time(), self._receiver
        expecting = last.more and (last.outcome.ok or last.one_way)
        if receiver.transfers or now - receiver.unconfirmed.get(last.route, -math.inf) < _LINGER:
            self.loop.call_later(0.02, self._check_once, last)
        elif expecting and now - self._last_at < _NEXT_FILE_WAIT:
            self.loop.call_later(0.2, self._check_once, last)
        else:
            if expecting:
                log.error("the sender had another file after %s, and it never came", last.name)
            self._finish(int(expecting or self.node.files.failed > 0))

    def _drained(self) -> bool:
        return super()._drained() and not (self._receiver.transfers or (self._folder and self._folder.busy))

    def _transfers(self) -> progress.Transfers:
        return {
            each: (each.name, each.bytes_arrived, each.offer.size)
            for each in self._receiver.transfers.values()
        }
