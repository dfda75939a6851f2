"""A link's figures, worked out from the replies of the nodes at its two ends. Either may have given none."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.traces import COUNTS, LOSS_COUNTS, Count, LinkEnd, Role, TraceReply

_OVERLOAD_LAG = 2  # rounds from the probes that fill a link to the reply that admits it


class Answer(NamedTuple):
    round: int  # unlike the reply's, it does not wrap
    asked_at: float
    reply: TraceReply


class Hop(NamedTuple):
    """A link, and the node at its far end. None stands for what is not known."""

    number: int  # from 1
    address: str | None  # of that node, as the one before it was given it
    role: Role | None
    detail: bool  # a reply of its own has come lately
    loss: float | None
    return_loss: float | None
    packets: int  # that each loss was measured on
    return_packets: int
    round_trip: float | None
    queue: float | None
    rate: float | None  # bytes a second that arrive there, from all its peers
    capacity: float | None
    mean_rank: float | None


def measure(number: int, near: Sequence[Answer], far: Sequence[Answer], crowded: set[int]) -> Hop:
    """Each node's answers are in the order of their rounds. Losses in `crowded` ones do not count."""
    spoiled = (
        crowded | _overloaded(near, lambda reply: reply.next) | _overloaded(far, lambda reply: reply.previous)
    )

    def best(*views: tuple[Sequence[Answer], Callable[[TraceReply], Count]]) -> tuple[float | None, int]:
        lost, total = max((_losses(*view, spoiled) for view in views), key=lambda counts: counts[1])
        return (min(max(lost / total, 0), 1) if total else None), total

    loss, packets = best((far, lambda reply: reply.previous.received), (near, lambda reply: reply.next.sent))
    back, return_packets = best(
        (near, lambda reply: reply.next.received), (far, lambda reply: reply.previous.sent)
    )
    sender, receiver = near[-1].reply if near else None, far[-1].reply if far else None
    round_trips = sender and sender.next.round_trip, receiver and receiver.previous.round_trip
    seconds, batches = far[-1].asked_at - far[0].asked_at if far else 0, _growth(far, "batches")
    return Hop(
        number,
        (sender.next_address or None) if sender else None,
        receiver.role if receiver else None,
        receiver is not None,
        loss,
        back,
        packets,
        return_packets,
        next((each for each in round_trips if isinstance(each, float)), None),
        sender.next.queue if sender else None,
        _growth(far, "octets") / seconds if seconds else None,
        sender.next.capacity if sender else None,
        _growth(far, "rank") / batches if batches else None,
    )


def _losses(
    answers: Sequence[Answer], count: Callable[[TraceReply], Count], spoiled: set[int]
) -> tuple[int, int]:
    """Datagrams lost, and sent, on the link that is there now."""
    lost, total, link = 0, 0, count(answers[-1].reply).link if answers else 0
    for first, second in pairwise(answers):
        before, after = count(first.reply), count(second.reply)
        if before.link == after.link == link != 0 and spoiled.isdisjoint(range(first.round, second.round)):
            lost += difference(after.missing, before.missing, LOSS_COUNTS)
            total += after.highest - before.highest
    return lost, max(total, 0)


def _overloaded(answers: Sequence[Answer], end: Callable[[TraceReply], LinkEnd]) -> set[int]:
    """The rounds whose losses may be the probes' own doing."""
    return {
        number
        for first, second in pairwise(answers)
        if end(first.reply).overloads != end(second.reply).overloads
        for number in range(first.round + 1 - _OVERLOAD_LAG, second.round + 1)
    }


def _growth(answers: Sequence[Answer], total: str) -> int:
    """A node that has restarted counts from 0 again, and adds nothing for that step."""
    values = [getattr(answer.reply, total) for answer in answers]
    return sum(max(difference(after, before, COUNTS), 0) for before, after in pairwise(values))
