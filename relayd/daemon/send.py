"""`send`: runs one job, and says how it went."""

import logging
import random
import socket

from relayd.daemon import logs, progress
from relayd.daemon.config import Config
from relayd.daemon.progress import ServiceWithBars
from relayd.daemon.sources import Sources
from relayd.daemon.summary import Summary
from relayd.protocol.transfer.ledger import Fate, Sent
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.wire.records import EntryKind

log = logging.getLogger(__name__)


class SendService(ServiceWithBars[FileSender]):
    def __init__(self, config: Config, sources: Sources) -> None:
        node = FileSender(
            random.SystemRandom(),
            config.next_link,
            config.source,
            config["one-way"],
            config["timeout"],
            len(config.paths),
        )
        super().__init__(config, node)
        self._sources, self._summary = (
            sources,
            Summary(sources, config["json"], node.one_way, self.loop.time()),
        )
        arguments, entries = sources.arguments, sources.entries
        self._label = plain_text(arguments[0].path) if len(arguments) == 1 else progress.files(len(arguments))
        has_stream = any(argument.kind == EntryKind.STREAM for argument in arguments)
        self._size = None if has_stream else sum(entry.size for entry in entries)

    async def start(self, listener: socket.socket | None) -> None:
        await super().start(listener)
        self.node.start(self._sources.listing, self.loop.time())
        self.loop.call_soon(self.turn)

    def _after_turn(self, now: float) -> None:
        node, summary = self.node, self._summary
        problem = "; ".join(
            each.problem for each in self.remotes[-1 if node.one_way else 0 :] if each.problem
        )
        # One way, an entry counts as sent only once it has left, and the socket has shown no error.
        if self.finished.done() or (node.one_way and node.outcome is None):
            return
        while node.bundle.ledger.results and not node.bundle.ledger.is_held:
            sent = node.bundle.ledger.results.popleft()
            if sent.fate == Fate.SENT and (problem or node.bundle.failure):
                why = problem or (node.outcome.text if node.outcome else "")
                summary.add(sent._replace(fate=Fate.FAILED, text=why), quietly=b"/" in sent.entry.path)
            else:
                summary.add(sent)
        if node.outcome and node.bundle.failure:
            found = "; ".join(each.problem for each in node.far_ends if each.problem) or problem
            self._give_up(f"{node.outcome.text}: {found}" if found else node.outcome.text)
        summary.print_finished(lambda: node.traffic.forward.bytes_sent, now)
        if node.outcome:
            self.finished.set_result(int(not summary.ok))

    def _give_up(self, why: str) -> None:
        unsettled, self._summary.ok = self.node.bundle.ledger.unsettled(), False
        for entry in unsettled:
            self._summary.add(Sent(entry, Fate.FAILED, why), quietly=True)
        if unsettled:
            more = len({self._sources.argument_of(entry).first for entry in unsettled}) - 1
            rest = f"; {more} more were not sent" if more else ""
            again = "; the same command goes on from what has arrived" if self.node.bundle.can_resume else ""
            path = plain_text(self._sources.argument_of(unsettled[0]).path)
            log.error("%s: %s%s%s", path, why, rest, again, extra=logs.VERDICT)
        else:
            log.error("%s: %s", self._label, why, extra=logs.VERDICT)

    def _transfers(self) -> progress.Transfers:
        return {} if self.node.outcome else {self: (self._label, self.node.bytes_arrived, self._size)}
