"""Two simple schemes to hold relayd against. Each knows its links' loss, and is tuned for each load.

Both answer: how many packets a datagram does the busiest link need, for so much loss within the latency?
"""

import heapq
import math
import random
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from relayd.lab.channel import Impairment
from relayd.lab.fades import Fading

_MOST_COPIES = 16  # in one round of selective repeat
_SLOTS = 64  # in which it reckons the time left
_PRICES = tuple(2.0**power for power in range(1, 26, 2))  # packets that a lost datagram is worth to it
_LONGEST_BLOCK = 255  # packets, as Reed-Solomon over GF(256) allows
_OPEN_SHARES = 1.0, 0.5, 0.25  # of a hop's time, for which a block stays open. Parity is spread over the rest


class Task(NamedTuple):
    links: Sequence[Impairment]
    latency: float  # seconds that may be added to the links' own delay


def _loses(link: Impairment, rng: random.Random) -> Callable[[float], bool]:
    """Whether a packet sent at that time is lost. Times must not fall."""
    lost, fading = link.loss.sampler(rng), link.fades and Fading(link.fades, rng.getrandbits(64))
    return (lambda now: lost() or fading.is_faded(now)) if fading else lambda _: lost()


def _least(
    settings: Sequence[float], attempt: Callable[[float], tuple[float, float]], most_lost: float
) -> float:
    """The cost of the first setting that loses little enough, by bisection. `attempt` gives cost and loss."""
    low, high, best = 0, len(settings), math.inf
    while low < high:
        middle = (low + high) // 2
        cost, lost = attempt(settings[middle])
        if lost <= most_lost:
            high, best = middle, min(best, cost)
        else:
            low = middle + 1
    return best


def selective_repeat(task: Task, times: list[float], most_lost: float, seed: int) -> float:
    """Each hop learns of every loss after exactly a round trip, at no cost. All share one deadline.

    A round has the number of copies that is best under independent loss, spread over the time that it has.
    """

    def attempt(price: float) -> tuple[float, float]:
        copies, rng, busiest = _copies(task, price), random.Random(seed), 0
        arrived = [(at, at + task.latency) for at in times]  # each with its deadline, less the links' delays
        for hop, link in enumerate(task.links):
            loses, round_trip, sent = _loses(link, rng), 2 * link.delay, 0
            events = [(at, deadline, number, True) for number, (at, deadline) in enumerate(arrived)]
            heapq.heapify(events)
            crossed: dict[int, tuple[float, float]] = {}
            while events:
                at, deadline, number, begins_round = heapq.heappop(events)
                if begins_round:
                    if number in crossed or at > deadline:
                        continue
                    count = copies(hop, int(_SLOTS * (deadline - at) / task.latency))
                    step = min(deadline - at, round_trip) / count if _is_bursty(link) else 0
                    for index in range(1, count):
                        heapq.heappush(events, (at + index * step, deadline, number, False))
                    heapq.heappush(events, (at + round_trip, deadline, number, True))
                sent += 1
                if not loses(at):
                    crossed.setdefault(number, (at, deadline))
            arrived, busiest = list(crossed.values()), max(busiest, sent)
        return busiest / len(times), 1 - len(arrived) / len(times)

    return _least(_PRICES, attempt, most_lost)


def _is_bursty(link: Impairment) -> bool:
    return bool(link.fades) or len(link.loss.state_loss) > 1


def _copies(task: Task, price: float) -> Callable[[int, int], int]:
    """By hop and slots of time left: the copies that minimise packets, plus the price of a loss."""

    @cache
    def best(hop: int, slots: int) -> tuple[float, int]:
        if slots < 0 or hop == len(task.links):
            return (price if slots < 0 else 0.0), 0
        link = task.links[hop]
        again = best(hop, slots - math.ceil(2 * link.delay * _SLOTS / task.latency))[0]
        onward = best(hop + 1, slots)[0]
        return min((n + onward + (again - onward) * link.loss_rate**n, n) for n in range(1, _MOST_COPIES + 1))

    return lambda hop, slots: best(hop, slots)[1]


def block_code(task: Task, times: list[float], most_lost: float, seed: int) -> float:
    """A systematic MDS code on each lossy hop, each with an equal share of the latency and of the loss.

    Its parity is in a fixed ratio to a block's datagrams, rounded up.
    """
    lossy = [link for link in task.links if link.loss_rate]
    seconds, allowed = task.latency / (len(lossy) or 1), most_lost / (len(lossy) or 1)
    costs = [1.0]
    for link in sorted(lossy, key=lambda link: -link.loss_rate):
        best = math.inf
        for share in _OPEN_SHARES if _is_bursty(link) else _OPEN_SHARES[:1]:
            best = min(best, _best_code(link, times, share * seconds, (1 - share) * seconds, allowed, seed))
            if best <= max(costs):
                break
        costs.append(best)
        if best == math.inf:
            break
    return max(costs)


def _best_code(
    link: Impairment, times: list[float], open_for: float, parity_for: float, most_lost: float, seed: int
) -> float:
    def attempt(ratio: float) -> tuple[float, float]:
        blocks: list[list[float]] = []
        for at in times:
            if not blocks or at > blocks[-1][0] + open_for or len(blocks[-1]) >= _LONGEST_BLOCK / (1 + ratio):
                blocks.append([])
            blocks[-1].append(at)
        packets = []
        for number, block in enumerate(blocks):
            parity = math.ceil(ratio * len(block))
            packets += [(at, number, True) for at in block]
            packets += [(block[-1] + parity_for * (n + 1) / parity, number, False) for n in range(parity)]
        loses, arrived, holes = _loses(link, random.Random(seed)), [0] * len(blocks), [0] * len(blocks)
        for at, number, is_data in sorted(packets):
            lost = loses(at)
            arrived[number] += not lost
            holes[number] += lost and is_data
        lost = sum(holes[number] for number, block in enumerate(blocks) if arrived[number] < len(block))
        return len(packets) / len(times), lost / len(times)

    return _least([0.0, *(0.01 * 1.06**step for step in range(127))], attempt, most_lost)
