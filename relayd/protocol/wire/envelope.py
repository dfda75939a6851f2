"""The envelope around every message: its first byte, and the cipher of one session."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

VERSION = 1
CHECKSUMMED, KEYED = VERSION << 4, VERSION << 4 | 1  # a datagram's first byte
_CHECKSUMMED_OVERHEAD, KEYED_OVERHEAD = 13 + 4, 13 + 16  # bytes: the envelope, and the checksum or tag
# A keyed session whose sequence numbers start here is two-way. Release 0.1.0 never gets so far.
FIRST_TWO_WAY = 0xFF10_0000
KEY_BYTES = 32
Cipher: TypeAlias = Callable[[bytes, bytes, None], bytes]


def envelope_bytes(keyed: bool) -> int:
    return KEYED_OVERHEAD if keyed else _CHECKSUMMED_OVERHEAD


def is_returning(prefix: bytes) -> bool:
    """Whether a datagram that starts so is return traffic: the top bit of its session says."""
    return bool(prefix[1] >> 7)


def shifted(session: bytes, steps: int) -> bytes:
    """The name of the session that continues this one, or with -1, of the one that it would continue.

    The direction stays, and so does the low half, by which a node picks the worker for a session.
    """
    high = int.from_bytes(session[:4])
    return (high & 1 << 31 | (high + steps) % (1 << 31)).to_bytes(4) + session[4:]


def session_cipher(key: bytes, session: bytes) -> "AESGCM":
    """Each session has a key of its own, so sequence numbers are safe nonces however a key is shared."""
    # Imported here so that a node with no key does not load OpenSSL a second time.
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return AESGCM(HKDF(SHA256(), KEY_BYTES, salt=None, info=b"relayd 1 link" + session).derive(key))
