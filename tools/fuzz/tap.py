"""A node's engine, with the keys of its sessions kept, so that a fuzzer can open and seal its packets."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from relayd.native.engine import HEADER, Engine
from relayd.protocol.wire.messages import SERIALS

if TYPE_CHECKING:
    from relayd.native.engine import Event


class Sealed(NamedTuple):
    """All of a packet but its frames."""

    link: int
    head: bytes  # its first byte, and its session's name
    number: int
    cipher: AESGCM | ChaCha20Poly1305

    def around(self, frames: bytes) -> bytes:
        header = self.head + (self.number % 2**24).to_bytes(3)
        return header + self.cipher.encrypt(self.number.to_bytes(12), frames, header)


class Tap:
    def __init__(self, seed: int, most_memory: int) -> None:
        self._engine = Engine(seed, most_memory)
        self._sessions: dict[bytes, tuple[int, AESGCM | ChaCha20Poly1305]] = {}  # by name, each with its link
        self._serials: dict[int, Iterator[int]] = defaultdict(count)
        self.on_message: Callable[[bytes], None] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def add_session(
        self, link: int, name: int, peers_name: int, opens: bytes, seals: bytes, chacha: bool, is_proven: bool
    ) -> None:
        self._sessions[name.to_bytes(3)] = link, (ChaCha20Poly1305 if chacha else AESGCM)(opens)
        self._engine.add_session(link, name, peers_name, opens, seals, chacha, is_proven)

    def take_events(self, now: float) -> list["Event"]:
        """With `on_message` set, messages are numbered as they come, so that none waits for a lost one."""
        events = self._engine.take_events(now)
        for index, event in enumerate(events):
            if event[0] == "message" and self.on_message:
                self.on_message(event[2])
                serial = next(self._serials[event[1]]) % SERIALS
                events[index] = "message", event[1], serial.to_bytes(2) + event[2][2:]
        return events

    def open(self, packet: bytes) -> tuple[Sealed, bytes] | None:
        """None if it is no packet of this engine's, as a handshake is not."""
        with suppress(KeyError, InvalidTag):
            link, cipher = self._sessions[packet[1:4]]
            sealed = Sealed(link, packet[:4], int.from_bytes(packet[4:HEADER]), cipher)
            return sealed, cipher.decrypt(sealed.number.to_bytes(12), packet[HEADER:], packet[:HEADER])
        return None
