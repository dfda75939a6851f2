"""The envelope around every message: its first byte, and the cipher of one session."""

from relayd.native.packets import Cipher

VERSION = 1
# A datagram's first byte. The last two have a key, for AES-256-GCM and for ChaCha20-Poly1305.
CHECKSUMMED, KEYED, CHACHA = (VERSION << 4 | kind for kind in range(3))
_CHECKSUMMED_OVERHEAD, KEYED_OVERHEAD = 13 + 4, 13 + 16  # bytes: the envelope, and the checksum or tag
# A keyed session whose sequence numbers start here is two-way. A one-way session ends long before.
FIRST_TWO_WAY = 0xFF10_0000
KEY_BYTES = 32
CIPHERS = "aes-256-gcm", "chacha20-poly1305"
_INFO = {KEYED: b"relayd 1 link", CHACHA: b"relayd 1 chacha link"}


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


def session_cipher(key: bytes, prefix: bytes) -> Cipher:
    """Each session has a key of its own, so sequence numbers are safe nonces however a key is shared."""
    return Cipher(key, _INFO[prefix[0]] + prefix[1:], prefix[0] == CHACHA)
