"""The datagrams that give a link fresh keys: Noise's NNpsk0, with the key that the two nodes share.

A recording of a call can make a node answer, but only the true caller can work out the keys from the answer.
So the node that answers uses a session only once a packet has come under it. The library draws the ephemeral
keys from the system, and nothing that a simulation can see depends on them.

Each datagram ends in a short HMAC, as WireGuard's do, so that junk is refused with no public-key work.
"""

import hmac
import random
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from noise.connection import NoiseConnection
from noise.exceptions import NoiseInvalidMessage, NoiseValueError

from relayd.protocol.settings import LinkSettings
from relayd.protocol.wire.greetings import ANNOUNCEMENT, GREETING
from relayd.protocol.wire.limits import KEY_BYTES

FORMAT = 2  # the high four bits of every datagram's first byte
CALL, ANSWER, RECALL, ONE_WAY = (bytes([FORMAT << 4 | kind]) for kind in range(2, 6))
STEERING_BYTE = 3  # the same in all that one caller sends, so that the kernel can pick its worker
NO_KEY = bytes(KEY_BYTES)  # what links use that are to have none

PROTOCOL, _PROLOGUE = b"Noise_NNpsk0_25519_ChaChaPoly_SHA256", b"relayd 2"
_HEAD, _MAC_BYTES = 8, 8  # the former has the kind, the call's identity, and which copy of the call it is
_NOISE_BYTES = 32 + 16  # an ephemeral key and a tag
LEAST_BYTES = _HEAD + _MAC_BYTES
LENGTHS = {
    CALL: LEAST_BYTES + _NOISE_BYTES + GREETING.size,
    ANSWER: LEAST_BYTES + _NOISE_BYTES + GREETING.size,
    RECALL: LEAST_BYTES,
    ONE_WAY: LEAST_BYTES + _NOISE_BYTES + ANNOUNCEMENT.size,
}
COPIES = 1 << 8  # of one call, that can be told apart


class Keys(NamedTuple):
    opens: bytes
    seals: bytes


def keys_of(settings: LinkSettings) -> tuple[bytes, ...]:
    return settings.keys or (NO_KEY,)


def new_identity(rng: random.Random, steering: int) -> bytes:
    """It is repeated in the call's answer, so only who has seen a call can spoil that."""
    return rng.randbytes(STEERING_BYTE - 1) + bytes([steering]) + rng.randbytes(_HEAD - STEERING_BYTE - 2)


def identity_of(datagram: bytes) -> bytes:
    return datagram[1 : _HEAD - 1]


def copy_of(datagram: bytes) -> int:
    return datagram[_HEAD - 1]


def as_copy(datagram: bytes, copy: int, key: bytes) -> bytes:
    """An answer says which copy of the call drew it, so that the caller can time the round trip."""
    return signed(datagram[: _HEAD - 1] + bytes([copy]) + datagram[_HEAD:-_MAC_BYTES], key)


def new_recall(rng: random.Random, key: bytes) -> bytes:
    return signed(RECALL + rng.randbytes(_HEAD - 1), key)


def signed(message: bytes, key: bytes) -> bytes:
    return message + hmac.digest(key, _PROLOGUE + message, "sha256")[:_MAC_BYTES]


def is_signed(datagram: bytes, key: bytes) -> bool:
    return hmac.compare_digest(signed(datagram[:-_MAC_BYTES], key), datagram)


def start_noise(key: bytes, prologue: bytes, is_caller: bool) -> NoiseConnection:
    noise = NoiseConnection.from_name(PROTOCOL)
    (noise.set_as_initiator if is_caller else noise.set_as_responder)()
    noise.set_psks(key)
    noise.set_prologue(prologue)
    return noise


class Handshake:
    def __init__(self, key: bytes, kind: bytes, identity: bytes, is_caller: bool) -> None:
        """`kind` is that of its first datagram."""
        self.key, self._head = key, (kind if is_caller else ANSWER) + identity + bytes(1)
        self._noise = start_noise(key, _PROLOGUE + kind + identity, is_caller)
        self._noise.start_handshake()

    def write(self, payload: bytes) -> bytes:
        return signed(self._head + bytes(self._noise.write_message(payload)), self.key)

    def read(self, datagram: bytes) -> bytes | None:
        """None if it is not genuine. The handshake is then of no further use."""
        try:
            return bytes(self._noise.read_message(datagram[_HEAD:-_MAC_BYTES]))
        except (InvalidTag, NoiseInvalidMessage, NoiseValueError, ValueError):
            return None

    @property
    def keys(self) -> Keys:
        protocol = self._noise.noise_protocol
        return Keys(bytes(protocol.cipher_state_decrypt.k), bytes(protocol.cipher_state_encrypt.k))
