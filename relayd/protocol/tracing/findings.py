"""What a trace has found, and the words for where a chain fails."""

from enum import StrEnum
from typing import NamedTuple

from relayd.protocol.tracing.hops import Hop

_CAUSES = (
    "Likely causes: that node is not running, the address is wrong, a firewall or the link drops the "
    "packets either way, or the two ends of that link have different keys"
)


class Ending(StrEnum):
    """What lies after the last hop that answers."""

    END = "end"  # nothing: it is the chain's end
    BREAK = "break"  # a node that does not answer
    LOOP = "loop"  # the chain again
    ONE_WAY = "one_way"  # a link that was said to have no way back
    HIDDEN = "hidden"  # not known: it acknowledges packets, but its replies to the trace do not come


class Findings(NamedTuple):
    hops: list[Hop]  # the links whose far end answers
    ending: Ending
    tried: str = ""  # at a break or a one-way link, the address after the last hop
    error: str = ""  # and what the socket to it says
    loops_to: int = 0  # the hop that the last one is again
    is_dead: bool = False  # at a break, the last hop holds its next link to be dead, and not merely slow

    @property
    def problem(self) -> str | None:
        """It has no figure that moves, so that it can stand in a log as a state."""
        hops, tried = self.hops, self.tried or "the next node"
        last = _name(hops[-1]) if hops else "this host"
        if self.ending == Ending.LOOP:
            return (
                f"the chain loops: {_name(hops[-2])} sends back to {_name(hops[self.loops_to - 1])}. "
                "Change `next` on one of them"
            )
        if self.ending == Ending.HIDDEN:
            return (
                f"{last} takes packets, but does not reply to the trace. It may have no room for another "
                "flow, or its link may lose nearly everything; see its log"
            )
        if self.ending == Ending.ONE_WAY:
            return f"{last} sends one way to {tried}, so nothing beyond it can answer"
        if self.ending == Ending.BREAK:
            where = f"{last} is the last that answers, and gets" if hops else "no hop answers: this host gets"
            return f"{where} nothing from {tried}{f' ({self.error})' if self.error else ''}. {_CAUSES}"
        return None


def _name(hop: Hop) -> str:
    return f"hop {hop.number}" + (f" ({hop.address})" if hop.address else "")
