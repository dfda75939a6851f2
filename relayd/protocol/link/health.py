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
    __slots__ = ("_address", "_returning", "error", "is_silent", "state")

    def __init__(self, returning: bool, address: Callable[[], str]) -> None:
        self.state = LinkState.UNKNOWN
        self.error = ""  # why its socket cannot reach the neighbour
        self._returning, self._address = returning, address
        self.is_silent = False

    def name(self) -> str:
        who = "the previous node" if self._returning else "the next node"
        return f"{who} at {address}" if (address := self._address()) else who

    def on_report(self, loss: float, margin: float) -> None:
        """The true loss is surely within that margin of the measured one."""
        self.error, self.is_silent = "", False
        if loss - (0 if self.state == LinkState.POOR else margin) < POOR_LOSS:
            self._become(LinkState.GOOD, "the link to %s is good", self.name)
        else:
            self._become(LinkState.POOR, _POOR, self.name)

    def on_silence(self) -> None:
        """Packets have gone that should have been answered, and none was."""
        self.is_silent = True
        if not self.error:
            text = "no reports from %s: the link is dead, or that node is down or has another key"
            self._become(LinkState.DEAD, text, self.name)

    def on_error(self, error: str) -> None:
        """With no text, the socket's errors have ceased."""
        if error == self.error:
            return
        self.error, self.state = error, LinkState.UNKNOWN
        if error:
            text = f"cannot reach %s: {error.replace('%', '%%')}; the link is dead, still trying"
            self._become(LinkState.DEAD, text, self._address)
        elif self.is_silent:
            self.on_silence()
        else:
            self._say(logging.INFO, "nothing refuses packets to %s now", self.name())

    def on_mtu(self, limit: int | None) -> None:
        if limit:
            log.info(
                "the link to %s drops packets above %d bytes, so none larger is sent", self.name(), limit
            )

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
