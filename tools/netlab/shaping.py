"""Loss, delay and a rate on a link: by netem, or where the kernel lacks that, by nftables."""

import shutil
from dataclasses import dataclass

from relayd.planning import LossModel, independent

from .hosts import End, LabError, Link, Network

NO_LOSS = independent(0)

# tbf cuts up a GSO train that is longer than its burst. This lets one full frame through, and not two.
_BURST_BYTES, _FRAME_BYTES = 1600, 1400
_UNLIMITED_RATE, _UNLIMITED_BYTES, _UNLIMITED_PACKETS = 1e9 / 8, 4 << 20, 20_000
_QUEUE_TIME, _LEAST_QUEUE = 0.05, 16  # before a rate limit: seconds, and packets
_ODDS = 1_000_000


@dataclass(frozen=True)
class Shape:
    """What a link does to each direction."""

    loss: LossModel = NO_LOSS
    delay: float = 0.0  # seconds, one way
    rate: float | None = None  # bytes a second
    whole_trains: bool = False  # lose a GSO train as one, as plain netem does

    def queue_packets(self, seconds: float) -> int:
        return max(round(self.rate * seconds / _FRAME_BYTES), _LEAST_QUEUE) if self.rate else 0


class Shaper:
    name: str

    def check(self, shape: Shape) -> None:
        """Refuse what this shaper cannot do."""
        if shape.whole_trains and shape.rate:
            raise LabError("a rate limit cuts trains up; leave out --rate or --whole-trains")

    def apply(self, link: Link, shape: Shape) -> None:
        """Replace whatever shape the link had."""
        self.check(shape)
        for sender, receiver in link.directions:
            if "noqueue" not in sender.host.run("tc", "qdisc", "show", "dev", sender.device):
                _tc(sender, "root", verb="delete")
            self._apply(sender, receiver, shape)

    def _apply(self, sender: End, receiver: End, shape: Shape) -> None:
        raise NotImplementedError


class Netem(Shaper):
    name = "netem"

    def _apply(self, sender: End, receiver: End, shape: Shape) -> None:
        # netem takes the place of tbf's queue, and its limit also counts the packets that it delays.
        limit = shape.queue_packets(_QUEUE_TIME) + shape.queue_packets(shape.delay) or _UNLIMITED_PACKETS
        netem = f"netem limit {limit}"
        if shape.delay:
            netem += f" delay {round(shape.delay * 1e6)}us"
        if shape.loss.loss_rate:
            netem += f" loss {shape.loss}"
        if shape.whole_trains:
            _tc(sender, f"root {netem}")
        else:
            _tbf(sender, shape.rate or _UNLIMITED_RATE, _UNLIMITED_BYTES)
            _tc(sender, f"parent 1:1 {netem}")


class Nftables(Shaper):
    name = "nftables"

    def check(self, shape: Shape) -> None:
        super().check(shape)
        lacking = "this kernel has no netem, and nftables cannot"
        if shape.delay:
            raise LabError(f"{lacking} delay packets; leave out --delay, or use a kernel with sch_netem")
        if len(shape.loss.state_loss) > 1:
            raise LabError(
                f'{lacking} lose packets in bursts; write --loss "{100 * shape.loss.loss_rate:.4g}%", '
                "or use a kernel with sch_netem"
            )

    def _apply(self, sender: End, receiver: End, shape: Shape) -> None:
        sender.host.ip(f"link set {sender.device} gso_max_segs {65535 if shape.whole_trains else 1}")
        if shape.rate:
            _tbf(sender, shape.rate, shape.queue_packets(_QUEUE_TIME) * _FRAME_BYTES)
        # On the sending side, a drop would be an error that the sender sees. This priority comes before
        # reassembly, so each fragment takes its own chance.
        table, kept = f"inet {receiver.device}", round(_ODDS * (1 - shape.loss.loss_rate))
        rule = f"iifname {receiver.device} numgen random mod {_ODDS} >= {kept} drop"
        receiver.host.nft(
            f"add table {table}\nflush table {table}\n"
            f"add chain {table} loss {{ type filter hook prerouting priority -450; }}\n"
            + (f"add rule {table} loss {rule}" if kept < _ODDS else "")
        )


def choose_shaper(network: Network) -> Shaper:
    try:
        network.host().run("tc", "qdisc", "add", "dev", "lo", "root", "netem", "limit", 1)
    except LabError as error:
        if shutil.which("tc") is None:
            raise
        if shutil.which("nft") is None:
            raise LabError(f"netem does not work here ({error}); install nftables to stand in") from None
        return Nftables()
    return Netem()


def _tbf(end: End, rate: float, limit: int) -> None:
    _tc(end, f"root handle 1: tbf rate {round(8 * rate)}bit burst {_BURST_BYTES} limit {limit}")


def _tc(end: End, words: str, verb: str = "add") -> None:
    end.host.run("tc", "qdisc", verb, "dev", end.device, *words.split())
