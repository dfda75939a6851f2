"""A link's state as an operator hears of it. All the log's lines about that state come from here."""

import logging
from collections.abc import Callable
from enum import StrEnum

from relayd.protocol.context import host_in

log = logging.getLogger(__name__)

POOR_LOSS = 0.3  # the share at which repair adds about half as much again, and a live batch needs many rounds
_POOR = f"the link to %s is poor: it loses over {100 * POOR_LOSS:.0f}%% of its packets"


class LinkState(StrEnum):
    UNKNOWN = "unknown"  # it has not been used, or is one-way
    GOOD = "good"
    POOR = "poor"
    DEAD = "dead"


class LinkHealth:
    __slots__ = ("_address", "_is_silent", "_returning", "error", "state")

    def __init__(self, returning: bool, address: Callable[[], str]) -> None:
        self.state = LinkState.UNKNOWN
        self.error = ""  # why its socket cannot reach the neighbour
        self._returning, self._address = returning, address
        self._is_silent = False

    def name(self) -> str:
        who = "the previous node" if self._returning else "the next node"
        return f"{who} at {address}" if (address := self._address()) else who

    def on_report(self, loss: float, margin: float) -> None:
        """The true loss is surely within that margin of the measured one."""
        self.error, self._is_silent = "", False
        if loss - (0 if self.state == LinkState.POOR else margin) < POOR_LOSS:
            self._become(LinkState.GOOD, "the link to %s is good", self.name)
        else:
            self._become(LinkState.POOR, _POOR, self.name)

    def on_silence(self) -> None:
        """Packets have gone that should have drawn a report, and none has come."""
        self._is_silent = True
        if not self.error:
            text = (
                "no reports from %s: keeping the last plan, with no top-up. The link is dead, or that node "
                "is down or has another key"
            )
            self._become(LinkState.DEAD, text, self.name)

    def on_error(self, error: str) -> None:
        """With no text, the socket's errors have ceased."""
        if error == self.error:
            return
        self.error, self.state = error, LinkState.UNKNOWN
        if error:
            text = f"cannot reach %s: {error.replace('%', '%%')}; the link is dead, still trying"
            self._become(LinkState.DEAD, text, self._address)
        elif self._is_silent:
            self.on_silence()
        else:
            self._say(logging.INFO, "nothing refuses packets to %s now", self.name())

    def start_afresh(self) -> None:
        """Whether reports are expected has changed."""
        self._is_silent = False
        if self.state == LinkState.DEAD and not self.error:
            self.state = LinkState.UNKNOWN
            self._say(logging.INFO, "the link to %s is now taken to be one-way", self.name())

    def on_forgotten(self) -> None:
        if self.state == LinkState.POOR:
            self._say(logging.INFO, "%s has gone", self.name())

    def _become(self, state: LinkState, text: str, name: Callable[[], str]) -> None:
        if state != self.state:
            self.state = state
            self._say(logging.INFO if state == LinkState.GOOD else logging.WARNING, text, name())

    def _say(self, level: int, text: str, name: str) -> None:
        """A previous node that restarts has a new link and a new port, so it is known by its host."""
        thing = f"previous {host_in(self._address())}" if self._returning else f"next {id(self)}"
        log.log(level, text, name, extra={"state_of": thing, "is_usual": level == logging.INFO})
