"""All that a node keeps for sending to one neighbour: a link, and the recoder that feeds it."""

from collections.abc import Callable
from functools import partial

from relayd.protocol.context import Context
from relayd.protocol.link.link import Link
from relayd.protocol.recoding.interleaver import Interleaving
from relayd.protocol.recoding.planner import Planners, PlanStatus
from relayd.protocol.recoding.recoder import Recoder
from relayd.protocol.recoding.top_up import TopUp
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Traffic
from relayd.protocol.timing import Timing
from relayd.protocol.wire.notes import Note, PathFlag, PathState
from relayd.protocol.wire.reports import Report


class Neighbour:
    """Batches go to `recoder`, and questions about the path to `link`. The methods concern both."""

    def __init__(
        self,
        context: Context,
        settings: LinkSettings,
        returning: bool,
        traffic: Traffic,
        ready: Callable[["Neighbour"], object],
    ) -> None:
        self.link = link = Link(context, settings, returning, traffic, partial(ready, self))
        self._rng = context.rng
        self._planners = Planners(link)
        self._top_up = TopUp(context, link, traffic)
        self._interleaving = Interleaving(context, link, self._top_up)
        self.recoder = Recoder(link, self._planners, self._top_up, self._interleaving, traffic)

    def configure(self, settings: LinkSettings) -> None:
        if settings != self.link.settings:
            self._planners.clear()
        self.link.configure(settings)

    @property
    def idle(self) -> bool:
        return self.link.idle and self._interleaving.idle

    def plan(self) -> PlanStatus | None:
        """The plan that was last used."""
        return self._planners.latest.status() if self._planners.latest else None

    def interleave_depth(self, timing: Timing, now: float) -> int:
        return self._interleaving.depth(timing, now)

    def can_top_up(self, timing: Timing, deadline: float, now: float) -> bool:
        return self._top_up.rounds(timing, timing.time_for_repair(deadline, now), now) >= 1

    def add_to_path(self, path: PathState, timing: Timing, now: float) -> PathState:
        """Add the link and its plan to what a note says of the path."""
        path, planner = self.link.add_to_path(path, timing, now), self._planners.latest
        return path._replace(flags=path.flags | PathFlag.CAPPED) if planner and planner.capped else path

    def start_note(self, route: int, target: int, kind: int, content: bytes, now: float) -> None:
        """Send a new note to the other end of a route."""
        self.send_note(Note(route, self._rng.getrandbits(32), PathState(), target, kind, content), now)

    def send_note(self, note: Note, now: float) -> None:
        self._interleaving.on_note(note.route, now)
        self.link.send_note(note, now)

    def on_report(self, report: Report, reporter: bytes, now: float) -> None:
        if self.link.on_report(report, reporter, now):
            self._top_up.on_report(report, now)

    def poll_transmit(self, now: float) -> list[bytes]:
        datagrams = self.link.poll_transmit(now)
        if self.link.take_renewal():  # reports on the old session will not be read
            self._top_up.finish_all(now)
            datagrams += self.link.poll_transmit(now)
        return datagrams

    def flush(self, now: float) -> None:
        """Send whatever is waiting for other batches or for reports."""
        self._interleaving.flush(now)
        self._top_up.finish_all(now)
