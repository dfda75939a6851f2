"""A link's state as an operator hears of it. All the log's lines about that state come from here."""

import logging
from collections.abc import Callable
from enum import StrEnum

log = logging.getLogger(__name__)

POOR_LOSS = 0.3  # the share at which repair adds about half as much again, and a live batch needs many rounds
_POOR = f"the link to %s is poor: it loses over {100 * POOR_LOSS:.0f}%% of its packets"


class LinkState(StrEnum):
    UNKNOWN = "unknown"  # it has not been used, or is one-way
    GOOD = "good"
    POOR = "poor"
    DEAD = "dead"


class LinkHealth:
    __slots__ = ("_address", "_has_complained", "_is_silent", "_who", "error", "state")

    def __init__(self, who: str, address: Callable[[], str]) -> None:
        self.state = LinkState.UNKNOWN
        self.error = ""  # why its socket cannot reach the neighbour
        self._who, self._address = who, address
        self._is_silent = self._has_complained = False

    def name(self) -> str:
        return f"{self._who} at {address}" if (address := self._address()) else self._who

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
            self._say(logging.INFO, "packets to %s are no longer refused", self.name())

    def on_forgotten(self) -> None:
        if self.state == LinkState.POOR:
            self._say(logging.INFO, "%s has gone", self.name())

    def _become(self, state: LinkState, text: str, name: Callable[[], str]) -> None:
        """A link that has always been good is no news."""
        if state != self.state:
            self.state, is_good = state, state == LinkState.GOOD
            self._has_complained |= not is_good
            good_level = logging.INFO if self._has_complained else logging.DEBUG
            self._say(good_level if is_good else logging.WARNING, text, name())

    def _say(self, level: int, text: str, name: str) -> None:
        log.log(level, text, name, extra={"state_of": f"{self._who.split()[1]} {id(self)}"})
