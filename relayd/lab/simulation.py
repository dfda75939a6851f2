"""A seeded run of a file over a line of links, with the model's prediction beside what was measured."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

from relayd.lab.channel import Impairment
from relayd.lab.checked import CheckedChain
from relayd.planning import LossModel, independent, line_ranks
from relayd.planning.line import Progress, mean_rank
from relayd.protocol.node import Node
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.wire.limits import MAX_HOPS, payload_size

_RATE = 5e6  # bytes a second at the source; the links themselves have no limit
_GROUPS, _T_95 = 20, 2.093  # neighbouring batches share bursts, so the interval comes from means of groups
SCHEMES = ("plain", "baseline", "adaptive", "interleaved", "top-up")
_DEPTH = 8
_SPARE_SECONDS = 3600  # of virtual time, beyond four times what the packets take at _RATE


class Estimate(NamedTuple):
    mean: float
    error: float  # half of the 95% confidence interval


class SimulationError(Exception):
    pass


@dataclass(frozen=True)
class Experiment:
    losses: Sequence[LossModel]
    batch_size: int = 16
    budget: float | None = 16  # None is auto, with top-up
    field: int = 256
    adaptive: bool = True
    systematic: bool = False
    interleave: int = 1
    delay: float = 0.002
    mtu: int = 1400
    batches: int = 2000
    seed: int = 0
    forwarding: bool = False  # no relays: the links' losses add up

    def model(self) -> list[float] | None:
        """The mean rank after each link. The paper does not cover top-up."""
        if self.budget is None:
            return None
        losses = [loss.spaced(self.interleave) for loss in self.losses]
        line = line_ranks(
            losses,
            self.batch_size,
            self.budget,
            self.field,
            adaptive=self.adaptive,
            systematic=self.systematic,
        )
        return [mean_rank(shares) for shares in line]


class Measured(NamedTuple):
    ranks: list[Estimate]  # after each link
    spent: list[float] | None = None  # packets for each batch, on each link
    rate: float | None = None  # file bytes for each byte of UDP payload on the busiest link


def run_protocol(experiment: Experiment, progress: Progress = lambda _: None) -> Measured:
    """Send a file through the daemon's own state machines, in virtual time."""
    size, losses = experiment.batch_size, experiment.losses
    if len(losses) > MAX_HOPS:
        raise SimulationError(
            f"the protocol crosses at most {MAX_HOPS} links, not {len(losses)}; `relayd plan` has the model"
        )
    arriving = math.prod(1 - loss.loss_rate for loss in losses)
    if experiment.forwarding:
        expected = size * arriving
    else:
        expected = (experiment.model() or [size if arriving else 0])[-1]
    if expected < 0.01 * size:
        raise SimulationError(
            "under 1% of the rank would arrive, so no file would; `relayd plan` has the model"
        )
    symbols = math.ceil(experiment.batches * expected)
    file_bytes = symbols * payload_size(experiment.mtu, size, experiment.field)
    chain = _chain(experiment)
    nodes = [host.node for host in chain.hosts if host.node]
    samples: list[list[tuple[int, int]]] = [[] for _ in nodes[1:]]

    def sample() -> None:
        for node, totals in zip(nodes[1:], samples, strict=True):
            if totals[-1:] != [latest := _totals(node)]:  # or a long delay fills the memory with repeats
                totals.append(latest)
        arrived = sum(transfer.bytes_arrived for transfer in chain.receiver.file_receiver.transfers.values())
        progress(f"{arrived / file_bytes:.0%} of the file has arrived")
        chain.network.at(chain.network.now + size * experiment.mtu / _RATE * 4, sample)

    sample()
    wire_bytes = experiment.batches * max(size, experiment.budget or 4 * size) * experiment.mtu
    seconds = _SPARE_SECONDS + 4 * wire_bytes / _RATE
    outcome = chain.carry(file_bytes, experiment.seed, seconds)
    if not (outcome and outcome.ok):
        cause = outcome.text if outcome else f"it took over {seconds / 60:.0f} minutes of virtual time"
        raise SimulationError(f"the file did not arrive: {cause}")
    spent = [node.traffic[0].packets_sent / node.traffic[0].batches_sent for node in nodes[:-1]]
    return Measured([_estimate(totals) for totals in samples], spent, file_bytes / chain.busiest_bytes())


def run_matrices(experiment: Experiment, progress: Progress = lambda _: None) -> Measured:
    """Follow ranks alone, with random matrices over a field that the wire does not carry."""
    from relayd.lab.matrices import simulate_ranks

    if experiment.budget is None:
        raise SimulationError(f"the wire does not carry GF({experiment.field}), so give --budget a number")
    ranks = simulate_ranks(
        [loss.spaced(experiment.interleave) for loss in experiment.losses],
        experiment.batch_size,
        experiment.field,
        experiment.budget,
        adaptive=experiment.adaptive,
        systematic=experiment.systematic,
        batches=experiment.batches,
        seed=experiment.seed,
        progress=progress,
    )
    return Measured([_estimate(list(enumerate(accumulate(hop, initial=0)))) for hop in ranks])


def for_scheme(experiment: Experiment, scheme: str) -> Experiment:
    """The experiment as one of SCHEMES would run it. All but top-up have a budget of the batch size."""
    return replace(
        experiment,
        budget=None if scheme == "top-up" else experiment.batch_size,
        adaptive=scheme not in ("plain", "baseline"),
        systematic=True,
        interleave=_DEPTH if scheme == "interleaved" else 1,
        forwarding=scheme == "plain",
    )


def _chain(experiment: Experiment) -> CheckedChain:
    losses, budget = list(experiment.losses), experiment.budget
    if experiment.forwarding:
        losses = [independent(1 - math.prod(1 - loss.loss_rate for loss in losses))]
    links = [
        LinkSettings(
            loss=loss if budget else None,
            budget=budget,
            adaptive=experiment.adaptive,
            systematic=experiment.systematic,
            interleave=experiment.interleave,
        )
        for loss in losses
    ]
    source = SourceSettings(experiment.batch_size, experiment.field, experiment.mtu)
    path = [Impairment(loss, experiment.delay) for loss in losses]
    chain = CheckedChain(path, links[0], source, experiment.seed)
    for host, behind, ahead in zip(chain.hosts, [links[0], *links], [*links, links[-1]], strict=True):
        if host.node:
            host.node.configure(
                behind, replace(ahead, rate=_RATE if host.node is chain.sender else None), 0.0
            )
    return chain


def _totals(node: Node) -> tuple[int, int]:
    ranks = node.traffic[0].ranks
    return sum(ranks), sum(rank * count for rank, count in enumerate(ranks) if count)


def _estimate(totals: list[tuple[int, int]]) -> Estimate:
    """From running totals of batches and of their rank."""
    batches, rank = totals[-1]
    cuts = [
        next(each for each in totals if each[0] >= batches * group / _GROUPS) for group in range(_GROUPS + 1)
    ]
    means = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(cuts) if b[0] > a[0]]
    error = _T_95 * statistics.stdev(means) / math.sqrt(len(means)) if len(means) > 1 else float(rank)
    return Estimate(rank / max(batches, 1), error)
