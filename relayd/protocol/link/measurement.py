"""What a link's counters say of one round: the packets that were acknowledged between two turns."""

import math
from typing import NamedTuple

_RATE_SECONDS = 1.0  # over which a `Rate` is averaged
# With fewer packets in a round, one that is lost or late hides a change of a tenth. So a round waits for
# them, for up to so many seconds.
SURE_PACKETS, _LONGEST_ROUND = 12, 2.0


class Round(NamedTuple):
    seconds: float  # that its packets took to leave or to be acknowledged, whichever is longer
    acked_bytes: float
    lost_bytes: float
    packets: int  # that were acknowledged or lost
    lost: int
    runs: int  # of those losses
    calm: tuple[int, int, int]  # the same three, of the packets that met no queue
    late: int  # packets that earlier rounds counted as lost, and that came in this one
    least_rtt: float  # these three leave out the peer's delay in acknowledging
    mean_rtt: float
    most_rtt: float
    reordering: float  # seconds
    extra_acked: float  # bytes by which acknowledgements ran ahead of the bandwidth
    in_flight: float  # bytes, at its end
    most_in_flight: float
    is_app_limited: bool  # the sender ran out of things to send

    def served(self, own_loss: float) -> float:
        """Bytes that had their airtime, whether or not they then arrived."""
        return min(self.acked_bytes + self.lost_bytes, self.acked_bytes / (1 - own_loss))

    def with_runs_as_one(self) -> "Round":
        """Each run of losses among the packets that met no queue counts as a single loss."""
        packets, lost, runs = self.calm
        less = lost - runs
        return self._replace(
            packets=self.packets - less, lost=self.lost - less, calm=(packets - less, runs, runs)
        )

    def without_losses(self) -> "Round":
        return self._replace(lost_bytes=0, packets=self.packets - self.lost, lost=0, runs=0, calm=(0, 0, 0))


class Meter:
    def __init__(self, counts: dict[str, float], now: float) -> None:
        self._before = counts | {"acked_at": now, "acked_sent_at": now}
        self._was_starved = True

    def end_round(self, counts: dict[str, float], is_urgent: bool) -> Round | None:
        """None if the round has not yet measured enough. An urgent one needs only a packet."""
        new = {name: value - self._before[name] for name, value in counts.items()}
        seconds = max(new["acked_at"], new["acked_sent_at"])
        if not new["rtt_samples"] or seconds <= 0:
            return None
        is_sure = new["acked_packets"] + new["lost_packets"] >= SURE_PACKETS
        if not (is_urgent or is_sure or seconds >= _LONGEST_ROUND):
            return None
        self._before, came_late = counts, min(new["late_packets"], new["lost_packets"])
        packets, lost = int(new["acked_packets"] + new["lost_packets"]), int(new["lost_packets"] - came_late)
        calm_packets, calm_lost = int(new["calm_packets"]), max(int(new["calm_lost"] - came_late), 0)
        calm = calm_packets, calm_lost, min(int(new["calm_runs"]), calm_lost, calm_packets - calm_lost)
        # This round's packets left during the last one.
        is_app_limited, self._was_starved = self._was_starved or new["starved"] > 0, new["starved"] > 0
        return Round(
            seconds, new["acked_bytes"], max(new["lost_bytes"], 0),
            packets, lost, min(int(new["lost_runs"]), lost, packets - lost), calm,
            int(new["late_packets"] - came_late),
            counts["least_rtt"], new["rtt_sum"] / new["rtt_samples"], counts["most_rtt"],
            counts["most_reordering"], counts["extra_acked"], counts["in_flight"], counts["most_in_flight"],
            is_app_limited,
        )  # fmt: skip


class WindowedMax:
    """The largest sample of a recent span, in any unit that only rises."""

    def __init__(self, span: float, empty: float = 0.0) -> None:
        self._span, self._empty = span, empty
        self._samples: list[tuple[float, float]] = []  # their values fall

    @property
    def value(self) -> float:
        return self._samples[0][1] if self._samples else self._empty

    def add(self, sample: float, at: float) -> None:
        samples = self._samples
        while samples and samples[-1][1] <= sample:
            samples.pop()
        samples.append((at, sample))
        while at - samples[0][0] > self._span:
            del samples[0]


class Rate:
    """Of a running total, averaged over about a second."""

    __slots__ = "_at", "_seconds", "_sum", "_total"

    def __init__(self, now: float) -> None:
        self._total, self._at, self._sum, self._seconds = 0.0, now, 0.0, 0.0

    @property
    def value(self) -> float:
        return self._sum / self._seconds if self._seconds else 0.0

    def add(self, total: float, now: float) -> None:
        """Time counts only from the first rise."""
        elapsed = now - self._at if self._total else 0.0
        kept = math.exp(-elapsed / _RATE_SECONDS)
        self._sum = kept * self._sum + (total - self._total) * bool(elapsed)
        self._total, self._at, self._seconds = total, now, kept * self._seconds + elapsed


def has_changed(old: float, new: float, factor: float) -> bool:
    return not (old == new or (math.isfinite(old + new) and old / factor <= new <= old * factor))
