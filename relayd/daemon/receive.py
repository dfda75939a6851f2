"""`receive`, and an exit's files: where they are stored, what is logged of them, and `--once`."""

import asyncio
import logging
import math
import random
import socket
import threading
from collections.abc import Callable
from typing import TypeVar

from relayd.daemon import logs, progress
from relayd.daemon.config import Config, ConfigError
from relayd.daemon.progress import ServiceWithBars
from relayd.daemon.store.folder import Folder
from relayd.daemon.tasks import spawn
from relayd.protocol.settings import LinkSettings
from relayd.protocol.transfer.files import Begin, Ended, Received
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.tunnel.exit import Exit

log = logging.getLogger(__name__)

R = TypeVar("R", bound=Receiver | Exit)

_LINGER = 3.0  # with --once, how long to go on answering a sender whose goodbye has not come
_SWEEPS, _LONGEST_SWEEP_GAP = 4, 3600.0  # looks for expired state in each --keep-partial; seconds


class ReceiveService(ServiceWithBars[R]):
    def __init__(
        self, config: Config, make: Callable[[random.Random, LinkSettings, Begin | None], R]
    ) -> None:
        try:
            self._folder = (
                Folder(config["output"], config["keep-partial"], config["allow-execute"])
                if config["output"]
                else None
            )
        except OSError as error:
            raise ConfigError(
                f"output {config['output']}: cannot store files there: {error.strerror}"
            ) from None
        begin = self._folder.begin if self._folder else None
        super().__init__(config, make(random.SystemRandom(), config.listen_link, begin))
        self._receiver = self.node.file_receiver
        self._last: Ended | None = None
        if self._folder:
            self._receiver.store = self._folder.output.identity

    async def start(self, listener: socket.socket | None) -> None:
        await super().start(listener)
        if self._folder:
            spawn(self._sweep(self._folder))

    async def reload(self, config: Config) -> None:
        if self._folder:
            self._folder.keep_seconds = config["keep-partial"]
            self._folder.allows_execute = config["allow-execute"]
        await super().reload(config)

    async def stop(self) -> None:
        await super().stop()
        if self.config.values.get("once") and not self.finished.done():
            if self._last is None:
                log.error("stopped before any sender's files had come")
            self.finished.set_result(self._exit_code() or int(self._receiver.job_count > 0))

    async def _sweep(self, folder: Folder) -> None:
        """On a thread that nothing waits for, since the disk may hang."""
        while True:
            await asyncio.sleep(min(folder.keep_seconds / _SWEEPS, _LONGEST_SWEEP_GAP))
            (sweeping := threading.Thread(target=folder.sweep, daemon=True)).start()
            while sweeping.is_alive():
                await asyncio.sleep(1)

    def _after_turn(self, now: float) -> None:
        receiver = self._receiver
        while receiver.received:
            _log(receiver.received.popleft())
        while receiver.ended:
            self._last = receiver.ended.popleft()
            if self.config.values.get("once"):
                self.loop.call_soon(self._check_once, self._last)

    def _check_once(self, last: Ended) -> None:
        if last is not self._last or self.finished.done():
            return
        now, receiver = self.loop.time(), self._receiver
        heard = max(receiver.unconfirmed.get(route, -math.inf) for route in last.routes)
        if receiver.job_count or now - heard < _LINGER:
            self.loop.call_later(0.02, self._check_once, last)
        else:
            self.finished.set_result(self._exit_code())

    def _exit_code(self) -> int:
        """Of --once: 0 only if a sender's files have all come, and none have failed."""
        return int(not (self._last and self._last.ok) or self.node.files.failed > 0)

    def _drained(self) -> bool:
        return super()._drained() and not self._receiver.job_count

    def _transfers(self) -> progress.Transfers:
        return {
            each: (each.job.name, each.bytes_arrived, each.offer.size or None)
            for each in self._receiver.transfers.values()
        }


def _log(received: Received) -> None:
    if received.outcome.ok:
        files = "" if received.files is None else f"{progress.files(received.files)}, "
        amount = progress.describe(received.size, None if received.was_there else received.seconds)
        amount += ", there already" * received.was_there
        logs.result(f"received {received.outcome.text}: {files}{amount}; verified")
    else:
        log.error("%s: %s", received.name, received.outcome.text)
