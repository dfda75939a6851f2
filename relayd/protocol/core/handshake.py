"""The Noise handshake that gives a link fresh keys: NNpsk0, with the key that the two nodes share.

A recording of a call can make a node answer, but only the true caller can work out the keys from the answer.
So the node that answers uses a session only once a packet has come under it. The library draws the ephemeral
keys from the system, and nothing that a simulation can see depends on them.
"""

import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from noise.connection import NoiseConnection
from noise.exceptions import NoiseInvalidMessage, NoiseValueError

CALL, ANSWER = b"\x22", b"\x23"  # the first byte

_PROTOCOL, _PROLOGUE = b"Noise_NNpsk0_25519_ChaChaPoly_SHA256", b"relayd 2"
_HELLO = struct.Struct(">QI?")
_KEY_BYTES, _TAG_BYTES = 32, 16
_HEAD = 1 + 4  # the kind, and the call's identity
_LENGTH = _HEAD + _KEY_BYTES + _HELLO.size + _TAG_BYTES  # of both, so that an answer amplifies nothing


class Hello(NamedTuple):
    link: int  # random for each start of its end of the link. Packet numbers count on while both last
    session: int  # the name that packets to it must carry
    wants_chacha: bool


class Keys(NamedTuple):
    opens: bytes
    seals: bytes


def identity_of(packet: bytes) -> bytes:
    """Random for each call, and repeated in its answer. Only who has seen a call can spoil its answer."""
    return packet[1:_HEAD]


class Handshake:
    def __init__(self, key: bytes, identity: bytes, is_caller: bool) -> None:
        self._head = (CALL if is_caller else ANSWER) + identity
        self._noise = NoiseConnection.from_name(_PROTOCOL)
        (self._noise.set_as_initiator if is_caller else self._noise.set_as_responder)()
        self._noise.set_psks(key)
        self._noise.set_prologue(_PROLOGUE + identity)
        self._noise.start_handshake()

    def write(self, hello: Hello) -> bytes:
        return self._head + bytes(self._noise.write_message(_HELLO.pack(*hello)))

    def read(self, packet: bytes) -> Hello | None:
        """None if it is not genuine. The handshake is then of no further use."""
        try:
            payload = self._noise.read_message(packet[_HEAD:]) if len(packet) == _LENGTH else b""
        except (InvalidTag, NoiseInvalidMessage, NoiseValueError, ValueError):
            return None
        return Hello(*_HELLO.unpack(payload)) if payload else None

    @property
    def keys(self) -> Keys:
        protocol = self._noise.noise_protocol
        return Keys(bytes(protocol.cipher_state_decrypt.k), bytes(protocol.cipher_state_encrypt.k))
