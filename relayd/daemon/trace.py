"""Runs a trace on a real socket."""

import asyncio
import random
import signal
from collections.abc import Callable
from contextlib import suppress

from relayd.daemon import binding, event_loop
from relayd.daemon.config import Config
from relayd.daemon.service import Service
from relayd.protocol.tracer import Tracer
from relayd.protocol.tracing.findings import Findings

# By default a trace lasts so many seconds, which with the start of the process is under 10; and on a slow or
# long path so many rounds, in which the probes reach their rate.
_SECONDS, _ROUNDS = 8.0, 12
_LOOK_GAP = 1.0  # seconds between showings


def run(config: Config, seconds: float | None, show: Callable[[Findings], None]) -> Findings:
    """It ends after so many seconds, or on SIGINT or SIGTERM. May raise ConfigError."""
    binding.check_fwmark(config)
    return event_loop.run(_trace(config, seconds, show))


async def _trace(config: Config, seconds: float | None, show: Callable[[Findings], None]) -> Findings:
    service = Service(config, tracer := Tracer(random.SystemRandom(), config.next_link))
    loop, stopping = service.loop, asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    await service.start(None)
    tracer.start(loop.time())
    service.turn()
    survey = tracer.survey
    end = survey.started + (seconds or _SECONDS)
    while True:
        with suppress(TimeoutError):
            left = end - loop.time()
            await asyncio.wait_for(stopping.wait(), left if 0 < left < _LOOK_GAP else _LOOK_GAP)
        findings = survey.findings(loop.time())
        if stopping.is_set() or (loop.time() >= end and (seconds or survey.rounds >= _ROUNDS)):
            await service.stop()
            return findings
        show(findings)
