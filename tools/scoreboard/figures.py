"""The figures that a run's raw result comes to."""

import itertools
import math
import statistics
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from relayd.lab.channel import IP_AND_UDP
from tools.scoreboard import paths
from tools.scoreboard.links import quantile
from tools.scoreboard.model import Live, Result, Run


class Figures(NamedTuple):
    """Times are seconds. A figure that does not apply to the load is None."""

    goodput: float | None = None  # bytes a second
    share: float | None = None  # of the capacity. A transfer that finishes is allowed a round trip on top
    seconds: float | None = None
    finished: float | None = None  # 1 or 0
    delivered: float | None = None  # the share of the datagrams
    in_time: float | None = None  # the share that came within a --latency that was given, on top of the path
    whole_frames: float | None = None  # the share of the frames that lost nothing
    whole_key_frames: float | None = None
    median: float | None = None  # delay of the datagrams that arrived
    slow: float | None = None  # its 95th percentile
    longest_added: float | None = None  # its greatest, less the empty path's
    standing: float | None = None  # the least delay in each second, and of those the median
    cost: float | None = None  # bytes beyond IP and UDP on the busiest link, for each of the application's
    cost_back: float | None = None
    packets: float | None = None  # on that link, for each datagram
    queue: float = 0.0  # the median wait in the worst queue
    queue_95th: float = 0.0
    dropped: float = 0.0  # by the worst queue or policer
    faults: float = 0.0  # datagrams that came out twice or changed
    reordered: float = 0.0
    late: float = 0.0  # the most by which a rig of real processes ran late


def figures(run: Run, result: Result) -> Figures:
    traffic, load = result.traffic, run.load
    found = Figures(
        queue=traffic.queue_median,
        queue_95th=traffic.queue_95th,
        dropped=traffic.dropped,
        faults=result.faults,
        reordered=result.reordered,
        late=result.late,
    )
    if isinstance(load, Live):
        count = sum(time >= load.counted_from for time in load.times())
        found = _with_delays(found, run, load, result)._replace(packets=traffic.forward_packets / count)
        carried = count * load.size
    else:
        found, carried = _with_transfer(found, run, result), result.delivered
        if load.thin:
            found = _with_delays(found, run, load.thin, result)
    if not carried:
        return found
    out = traffic.forward_bytes - IP_AND_UDP * traffic.forward_packets
    back = traffic.back_bytes - IP_AND_UDP * traffic.back_packets
    if not isinstance(load, Live) and out < back:  # a fetch
        out, back = back, out
    return found._replace(cost=out / carried, cost_back=back / carried)


def _with_transfer(found: Figures, run: Run, result: Result) -> Figures:
    if not result.delivered:
        return found._replace(goodput=0.0, share=0.0, seconds=result.seconds, finished=0.0)
    finished = result.delivered == run.load.size
    least = 1 / sum(1 / paths.least_seconds(path, result.delivered) for path in run.paths)
    least += finished * min(map(paths.round_trip, run.paths))
    return found._replace(
        goodput=result.delivered / result.seconds,
        share=least / result.seconds,
        seconds=result.seconds,
        finished=float(finished),
    )


def _with_delays(found: Figures, run: Run, load: Live, result: Result) -> Figures:
    times = load.times()
    every = [*result.delays, *[None] * (len(times) - len(result.delays))]
    first = bisect_left(times, load.counted_from)
    arrived = [
        (at, delay) for at, delay in zip(times[first:], every[first:], strict=True) if delay is not None
    ]
    delays, count = [delay for _, delay in arrived], len(times) - first
    empty = min(paths.empty_delay(path, load.size) for path in run.paths) * (1 + load.echo)
    found = found._replace(delivered=len(delays) / count)
    if run.latency is not None:
        found = found._replace(in_time=sum(delay - empty <= run.latency for delay in delays) / count)
    if load.key_frames:
        found = _with_frames(found, load, every)
    if not delays:
        return found
    seconds = itertools.groupby(arrived, lambda each: math.floor(each[0]))
    return found._replace(
        median=quantile(delays, 0.5),
        slow=quantile(delays, 0.95),
        longest_added=max(delays) - empty,
        standing=statistics.median(min(delay for _, delay in second) for _, second in seconds),
    )


def _with_frames(found: Figures, load: Live, delays: list[float | None]) -> Figures:
    rest = iter(delays)
    frames = [(at, key, None not in list(itertools.islice(rest, count))) for at, count, key in load.frames()]
    counted = [(key, whole) for at, key, whole in frames if at >= load.counted_from]
    return found._replace(
        whole_frames=_mean([whole for _, whole in counted]),
        whole_key_frames=_mean([whole for key, whole in counted if key]),
    )


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def mean(draws: Sequence[Figures]) -> Figures:
    return Figures(*map(_mean, zip(*draws, strict=True)))
