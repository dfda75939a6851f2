"""Check that a link loses single datagrams as its model says, even when they are sent in GSO trains."""

import fcntl
import random
import select
import socket
import statistics
import termios
from dataclasses import dataclass
from functools import cache
from itertools import groupby

from relayd.planning import LossModel

from .hosts import End, wait_until

DATAGRAMS, TRAIN = 4000, 10
_BYTES, _UDP_SEGMENT = 1200, 103
_TRIALS, _DEVIATIONS = 30, 7  # wide enough that a sound link never fails, for all that the spread is a guess
_SPARE_RUNS = 4  # where losses are rare, a few more runs of them are chance too


@dataclass(frozen=True)
class Losses:
    rate: float
    mean_run: float  # 0 if nothing was lost

    @classmethod
    def of(cls, lost: list[bool]) -> "Losses":
        runs = sum(was_lost for was_lost, _ in groupby(lost))
        return cls(sum(lost) / len(lost), sum(lost) / max(runs, 1))

    def fit(self, model: LossModel) -> bool:
        """Whether the model could have given this rate and this mean run."""
        if model.loss_rate in (0, 1):
            return abs(self.rate - model.loss_rate) <= _SPARE_RUNS / DATAGRAMS
        rate_spread, run_spread = _spreads(model)
        spare = _SPARE_RUNS * model.mean_burst / DATAGRAMS
        if abs(self.rate - model.loss_rate) > _DEVIATIONS * rate_spread + spare:
            return False
        if not self.rate:
            return True
        runs = self.rate * DATAGRAMS / self.mean_run
        spare = _SPARE_RUNS * model.mean_burst / runs
        return abs(self.mean_run - model.mean_burst) <= _DEVIATIONS * run_spread + spare


@cache
def _spreads(model: LossModel) -> tuple[float, float]:
    """The standard deviations of a probe's rate and mean run."""
    lost = model.sampler(random.Random(0))
    trials = [Losses.of([lost() for _ in range(DATAGRAMS)]) for _ in range(_TRIALS)]
    return statistics.stdev(t.rate for t in trials), statistics.stdev(t.mean_run for t in trials)


def probe(sender: End, receiver: End) -> Losses:
    """The link should have no delay or rate yet: their queues would add losses of their own."""
    lost = [True] * DATAGRAMS
    with sender.host.udp(sender.v4) as source, receiver.host.udp(receiver.v4) as sink:

        def collect(patience: float = 0.0) -> None:
            while select.select([sink], [], [], patience)[0]:
                lost[int.from_bytes(sink.recv(4))] = False

        def all_left() -> bool:
            collect()
            return not any(fcntl.ioctl(source, termios.TIOCOUTQ, bytes(4)))

        # Less is on its way than the sink can hold, so the sink loses nothing itself.
        source.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * TRAIN * _BYTES)
        source.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, _BYTES)
        source.connect(sink.getsockname())
        for first in range(0, DATAGRAMS, TRAIN):
            source.send(b"".join((first + i).to_bytes(4).ljust(_BYTES, b"\0") for i in range(TRAIN)))
            collect()
        wait_until(all_left, "a link to empty")
        collect(0.02)
    return Losses.of(lost)
