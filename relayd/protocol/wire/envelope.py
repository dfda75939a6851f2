"""The envelope around every message: its first byte, and the cipher of one session."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

VERSION = 1
CHECKSUMMED, KEYED = VERSION << 4, VERSION << 4 | 1  # a datagram's first byte
KEYED_OVERHEAD = 13 + 16  # bytes: the envelope and the tag
KEY_BYTES = 32
Cipher: TypeAlias = Callable[[bytes, bytes, None], bytes]


def is_returning(prefix: bytes) -> bool:
    """Whether a datagram that starts so is return traffic: the top bit of its session says."""
    return bool(prefix[1] >> 7)


def session_cipher(key: bytes, session: bytes) -> "AESGCM":
    """Each session has a key of its own, so sequence numbers are safe nonces however a key is shared."""
    # Imported here so that a node with no key does not load OpenSSL a second time.
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return AESGCM(HKDF(SHA256(), KEY_BYTES, salt=None, info=b"relayd 1 link" + session).derive(key))
