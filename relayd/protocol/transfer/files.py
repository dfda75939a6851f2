"""What a transfer needs of the disk at each end, and what it says of each file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias


class Outcome(NamedTuple):
    ok: bool
    text: str  # the name it was stored under, or why it failed


class Hash(Protocol):
    def update(self, data: bytes, /) -> None: ...
    def digest(self) -> bytes: ...


@dataclass(frozen=True)
class File:
    """A file to send."""

    name: bytes
    size: int
    read: Callable[[int, int], bytes]  # offset and length; raises OSError
    more: bool = False  # another follows
    new_hash: Callable[[], Hash] = hashlib.sha256


class Upload(Protocol):
    """A file being written. No call blocks: the attributes show how far the disk has got."""

    written: int
    outcome: Outcome | None

    def append(self, data: memoryview) -> None: ...
    def finish(self, digest: bytes) -> None: ...
    def abort(self) -> None: ...


Begin: TypeAlias = Callable[[str, int], Upload | None]  # takes a plain name and a size; None is busy


class Received(NamedTuple):
    """A file that has ended at the receiver, well or badly."""

    route: int
    name: str
    size: int
    seconds: float
    outcome: Outcome
    more: bool  # the same sender has another file
    one_way: bool
