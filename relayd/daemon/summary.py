"""What `send` prints: a line for each argument, or with --json one for each file."""

import json
import logging
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from relayd.daemon import logs, progress
from relayd.daemon.sources import Argument, Sources
from relayd.protocol.transfer.ledger import Fate, Sent
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.wire.records import EntryKind

log = logging.getLogger(__name__)

_ARRIVED = Fate.STORED, Fate.UNCHANGED, Fate.SENT
_RENAMED, _SKIPPED = "under other names", "skipped"
_WORTH_A_COST = 100_000  # bytes; below that, the wire's bytes are mostly the start's and the end's


@dataclass
class _Tally:
    left: int
    fates: Counter[str] = field(default_factory=Counter)  # of files
    size: int = 0
    stored_as: str = ""


class Summary:
    def __init__(self, sources: Sources, as_json: bool, one_way: bool, now: float) -> None:
        self.ok = True
        self._sources, self._as_json, self._one_way, self._started = sources, as_json, one_way, now
        self._tallies = {each.first: _Tally(each.end - each.first) for each in sources.arguments}
        self._printed = 0  # arguments
        for path, why, _ in sources.unreadable:
            self._print_json(path, None, Fate.FAILED, error=why)
            self._complain(path, why)
        for argument in sources.arguments:
            for path, why, failed in argument.left_out:
                self._tallies[argument.first].fates[Fate.FAILED if failed else _SKIPPED] += 1
                self._print_json(path, None, Fate.FAILED if failed else _SKIPPED, error=why)
                self._complain(path, why if failed else f"left out, since {why}")

    def add(self, sent: Sent, quietly: bool = False) -> None:
        """`quietly` is for the files that fail because the whole job has."""
        entry, fate, text, digest = sent
        argument, path = self._sources.argument_of(entry), self._sources.path_of(entry)
        tally, is_file = self._tallies[argument.first], entry.kind != EntryKind.FOLDER
        tally.left -= 1
        if fate == Fate.FAILED:
            self.ok = False
            tally.fates[fate] += is_file or not quietly
            if is_file or not quietly:
                self._print_json(path, entry.size if is_file else None, fate, error=text)
            if not quietly:
                self._complain(path, text)
            return
        tally.stored_as = text.partition("/")[0]
        if is_file:
            tally.fates[fate] += 1
            tally.size += entry.size
            inside = entry.path.partition(b"/")[2]
            if inside and not self._one_way and text.partition("/")[2].encode() != inside:
                tally.fates[_RENAMED] += 1
                shown = plain_text(path) if plain_text(path).encode() == path else repr(path)[1:]
                log.warning("%s is stored as %s", shown, text, extra=logs.VERDICT)
            self._print_json(path, entry.size, fate, None if self._one_way else text, digest.hex() or None)

    def print_finished(self, wire_bytes: Callable[[], int], now: float) -> None:
        """The arguments whose entries all have results, in their order."""
        arguments = self._sources.arguments
        while self._printed < len(arguments) and not self._tallies[arguments[self._printed].first].left:
            argument, self._printed = arguments[self._printed], self._printed + 1
            tally = self._tallies.pop(argument.first)
            has_any = any(tally.fates[fate] for fate in _ARRIVED) or not (
                tally.fates[Fate.FAILED] or tally.fates[_SKIPPED]
            )
            if tally.stored_as and has_any and not self._as_json:
                logs.result(self._line(argument, tally, wire_bytes() * (len(arguments) == 1), now))

    def _line(self, argument: Argument, tally: _Tally, wire_bytes: int, now: float) -> str:
        fates = tally.fates
        crossed = fates[Fate.STORED] or not fates[Fate.UNCHANGED]
        amount = progress.describe(tally.size, now - self._started if crossed else None)
        if crossed and wire_bytes and tally.size >= _WORTH_A_COST:
            amount += f", {wire_bytes / tally.size:.2f} wire bytes per byte"
        result = "one way, so not confirmed" if self._one_way else f"verified and stored as {tally.stored_as}"
        if argument.kind == EntryKind.FOLDER:
            amount = f"{progress.files(sum(fates[fate] for fate in _ARRIVED))}, {amount}"
            kinds = (
                (Fate.UNCHANGED, "there already"),
                (_RENAMED, _RENAMED),
                (_SKIPPED, "LEFT OUT"),
                (Fate.FAILED, "FAILED"),
            )
            result += "".join(f"; {fates[fate]:,} {words}" for fate, words in kinds if fates[fate])
        elif fates[Fate.UNCHANGED]:
            result += "; it was there already"
        return f"sent {plain_text(argument.path)}: {amount}; {result}"

    def _complain(self, path: bytes, why: str) -> None:
        self.ok = False
        log.error("%s: %s", plain_text(path), why, extra=logs.VERDICT)

    def _print_json(
        self,
        path: bytes,
        size: int | None,
        status: str,
        stored_as: str | None = None,
        sha256: str | None = None,
        error: str | None = None,
    ) -> None:
        if self._as_json:
            result = {"path": os.fsdecode(path), "ok": status in _ARRIVED, "status": status, "size": size}
            logs.result(json.dumps(result | {"stored_as": stored_as, "sha256": sha256, "error": error}))
