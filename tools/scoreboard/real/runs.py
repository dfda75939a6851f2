"""One run with real processes."""

import asyncio
import selectors
import time
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import replace

from relayd.lab.processes import ProcessError
from tools.netlab.hosts import LabError
from tools.scoreboard.model import DRAIN, WARM_UP, Bulk, Carrier, Live, Result, Run
from tools.scoreboard.real import file, tunnels
from tools.scoreboard.real.live import Stream
from tools.scoreboard.real.rig import Rig, rig_for
from tools.scoreboard.real.tcp import Connection
from tools.scoreboard.real.tunnels import Entrance, Tunnel

_TUNNELS = {Carrier.TUNNEL: tunnels.udp, Carrier.TUN: tunnels.tun}


def measure(run: Run) -> Result:
    try:
        return attempt(run)
    except (LabError, ProcessError, OSError) as error:
        return Result(failure=str(error).strip())


def attempt(run: Run, tunnel: Tunnel | None = None) -> Result:
    """Raises where `measure` reports a failure. A bare carrier's traffic can go through a peer's `tunnel`."""
    with rig_for(run) as rig:
        return replace(carry_load(rig, tunnel), late=rig.check_not_starved())


def carry_load(rig: Rig, tunnel: Tunnel | None = None) -> Result:
    run = rig.run
    if run.carrier == Carrier.FILE:
        return file.send(rig, run.load)
    entrance = (tunnel or _TUNNELS.get(run.carrier, tunnels.bare))(rig)
    if tunnel or not run.carrier.is_bare:
        time.sleep(WARM_UP)
    if run.busy:
        rig.keep_cores_busy()
    return _run_precisely((_live if isinstance(run.load, Live) else _bulk)(rig, entrance, run.load))


def _run_precisely(load: Coroutine[None, None, Result]) -> Result:
    """With select(2), since the default loop rounds each wait up to a millisecond."""
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        return runner.run(load)


async def _live(rig: Rig, entrance: Entrance, load: Live) -> Result:
    stream, start = Stream(rig, entrance, load), rig.wires.start_clock()
    asyncio.get_running_loop().call_at(start + load.counted_from, rig.wires.count_from_now)
    playing = asyncio.create_task(stream.play(start))
    await asyncio.sleep(start + load.seconds - time.monotonic())
    return await _with_delays(Result(rig.wires.traffic()), stream, playing)


async def _bulk(rig: Rig, entrance: Entrance, load: Bulk) -> Result:
    connection = Connection(rig, entrance, load, "bbr" if rig.run.carrier == Carrier.BBR else "cubic")
    thin = load.thin and Stream(rig, entrance, load.thin)
    start = rig.wires.start_clock()
    playing = thin and asyncio.create_task(thin.play(start))
    with suppress(TimeoutError):
        async with asyncio.timeout_at(start + load.seconds):
            await connection.transfer()
    seconds = min(time.monotonic() - start, load.seconds)
    result = Result(rig.wires.traffic(), connection.delivered, seconds)
    return await _with_delays(result, thin, playing) if thin else result


async def _with_delays(result: Result, stream: Stream, playing: asyncio.Task[None]) -> Result:
    await asyncio.sleep(DRAIN)
    if playing.done():  # or else a TCP tunnel still holds the sender up, and the rest count as lost
        playing.result()
    return replace(result, delays=tuple(stream.delays), faults=stream.faults, reordered=stream.reordered)
