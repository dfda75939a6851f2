"""A node's life as a process: bind, start, reload when asked, and stop cleanly on SIGTERM."""

import asyncio
import gc
import logging
import random
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from relayd.daemon import advice, binding, event_loop, logs, reloading, snapshot, systemd, wording, workers
from relayd.daemon.config import Config
from relayd.daemon.listener import Listener
from relayd.daemon.service import Service
from relayd.daemon.tasks import spawn
from relayd.daemon.values import Address
from relayd.protocol.relay import Relay

if TYPE_CHECKING:
    from relayd.daemon.sources import Sources

log = logging.getLogger(__name__)

_WORKER_STOP_TIME = 3.0
_DEBUG_INTERVAL = 5.0  # seconds between lines on the links' figures


def run(load: Callable[[], Config], sources: "Sources | None" = None) -> int:
    """Run a role to its end, and return the exit code. `load` is called again for each reload."""
    config = load()
    logs.set_up(config["log-level"])
    if "listen" in config.values:  # until the loop is running, there is nothing to flush or reload
        unfinished = bool(config.values.get("once"))  # `receive --once` exits 0 only with a sender's files
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(int(unfinished)))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    binding.check_fwmark(config)
    listeners = binding.listeners(config)
    children = workers.fork(listeners, lambda *both: event_loop.run(_Process(load, config).follow(*both)))
    try:
        web = config["metrics"] and binding.metrics_socket(config["metrics"])
        return event_loop.run(
            _Process(load, config, sources).lead(next(iter(listeners), None), web, children)
        )
    finally:
        for child in children:
            child.kill()


class _Process:
    def __init__(self, load: Callable[[], Config], config: Config, sources: "Sources | None" = None) -> None:
        self._load, self._config, self._sources = load, config, sources
        self._children: list[workers.Child] = []
        self._config_ok = True
        self._link_logger: asyncio.Task[None] | None = None

    async def lead(
        self, listener: Listener | None, web: socket.socket | None, children: list[workers.Child]
    ) -> int:
        loop = asyncio.get_running_loop()
        self._children, self._asking, self._reloading = children, asyncio.Lock(), asyncio.Lock()
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            loop.add_signal_handler(number, stopping.set)
        is_service = self._config.role != "send"
        if is_service:
            loop.add_signal_handler(signal.SIGHUP, lambda: spawn(self._reload_all()))
        ended = [spawn(child.listen()) for child in children]
        if web:
            from relayd.daemon.web import WebServer  # slow to import, so before any traffic is taken
        await self._start(listener)
        advice.tell(self._config, self._bound)
        if web:
            self._server = await WebServer(self._snapshot_of_all).start(web)
        if is_service:
            self._control = await reloading.serve_control(self._reload_all)
            log.info("%s", self._summary())
            await systemd.notify("READY=1", f"STATUS={self._summary()}")
            spawn(self._feed_watchdog())
        ends: list[asyncio.Future[Any]] = [self._service.finished, spawn(stopping.wait()), *ended]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        return await self._stop(ended)

    async def follow(self, listener: Listener, channel: socket.socket) -> int:
        await self._start(listener)
        obeying = spawn(workers.obey(channel, self._snapshot, self._reload))
        ends: list[asyncio.Future[Any]] = [obeying, self._service.finished]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        failed = self._service.finished.done()
        await self._service.stop()
        return int(failed)

    async def _start(self, listener: Listener | None) -> None:
        self._listener, self._service = listener, self._make_service()
        asyncio.get_running_loop().set_exception_handler(self._on_error)
        await self._service.start(listener.sock if listener else None)
        if listener:
            listener.join()
            spawn(listener.follow(self._service.listen_on))
        self._follow_log_level()
        gc.collect()  # or else start-up's garbage would be kept for good
        gc.freeze()  # collections then pass over everything that start-up made

    def _on_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """A fault of ours may leave any state behind. A restart costs a moment; carrying on could hang."""
        loop.default_exception_handler(context)
        in_callback = "handle" in context and not isinstance(context.get("exception"), OSError)
        if (in_callback or "crashed" in context) and not self._service.finished.done():
            self._service.finished.set_result(1)

    def _make_service(self) -> Service[Any]:
        config = self._config
        if config.role == "relay":
            return Service(config, Relay(random.SystemRandom(), config.listen_link, config.next_link))
        # A relay, which small hosts run, does not load the other roles.
        from relayd.daemon.entry import EntryService
        from relayd.daemon.exit import ExitService
        from relayd.daemon.receive import ReceiveService
        from relayd.daemon.send import SendService
        from relayd.protocol.transfer.receiver import Receiver

        if self._sources:
            return SendService(config, self._sources)
        if config.role == "receive":
            return ReceiveService(config, Receiver)
        return EntryService(config) if config.role == "entry" else ExitService(config)

    async def _stop(self, ended: list[asyncio.Task[None]]) -> int:
        lost_worker = any(task.done() for task in ended)
        if lost_worker:
            log.error("a worker has died; stopping")
        await self._reloading.acquire()  # for good: a reload would open sockets that are being closed
        await systemd.notify("STOPPING=1")
        for child in self._children:
            child.stop()
        finished = self._service.finished  # a role whose work is cut short sets this as it stops
        await self._service.stop()
        if self._config.role == "send" and self._config.user_key_file and self._is_unanswered():
            log.warning("%s", advice.user_key_note(self._config), extra=logs.UNLIMITED)
        if ended:
            await asyncio.wait(ended, timeout=_WORKER_STOP_TIME)
        return finished.result() if finished.done() else int(lost_worker)

    def _is_unanswered(self) -> bool:
        paths = self._service.node.paths
        return not self._config["one-way"] and not any(port.datagrams_received for port in paths)

    def _summary(self) -> str:
        config = self._config
        return f"{config.role} listening on {config.origin(self._bound)}, to {config.destination}"

    @property
    def _bound(self) -> Address | None:
        return self._listener.bound if self._listener else None

    async def _reload(self, config: Config) -> None:
        self._config = config
        logs.set_up(config["log-level"])
        self._follow_log_level()
        await self._service.reload(config)

    async def _reload_all(self) -> str | None:
        """Returns once every worker has the new settings, or else with what went wrong."""
        async with self._reloading:
            await systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            config, problem = await reloading.read_again(self._load, self._config)
            if not problem or config != self._config:
                for child in self._children:
                    child.reload(config)
                await self._reload(config)
            try:
                await self._snapshot_of_all()
            except TimeoutError:
                problem = (
                    problem or "a worker does not answer, so it may still have the old settings and keys"
                )
            self._config_ok = not problem
            if problem:
                problem = " ".join(problem.split())
                log.error("%s", problem, extra=logs.UNLIMITED)
            else:
                advice.tell(config, self._bound)
                log.info("reloaded")
            status = f"reload failed: {problem}" if problem else self._summary()
            await systemd.notify("READY=1", f"STATUS={status}")
            return problem

    def _snapshot(self) -> snapshot.Snapshot:
        self._service.turn()  # only a node whose data loop works may look healthy
        config, service = self._config, self._service
        return snapshot.take(
            config.role, service.node, service.loop.time(), config.paths, service.pump.packets
        )

    async def _snapshot_of_all(self) -> snapshot.Snapshot:
        async with self._asking:
            others = [await child.snapshot() for child in self._children]
        return snapshot.merge([self._snapshot(), *others]) | {"config_ok": self._config_ok}

    def _follow_log_level(self) -> None:
        if self._link_logger:
            self._link_logger.cancel()
        self._link_logger = spawn(self._log_links()) if log.isEnabledFor(logging.DEBUG) else None

    async def _log_links(self) -> None:
        while True:
            await asyncio.sleep(_DEBUG_INTERVAL)
            for direction, link in self._snapshot()["links"].items():
                log.debug("%s link: %s", direction, ", ".join(wording.link(link)), extra=logs.UNLIMITED)

    async def _feed_watchdog(self) -> None:
        while interval := systemd.watchdog_interval():
            with suppress(TimeoutError, ConnectionError):
                self._service.turn()
                async with self._asking:
                    for child in self._children:
                        await child.snapshot()
                await systemd.notify("WATCHDOG=1")
            await asyncio.sleep(interval)
