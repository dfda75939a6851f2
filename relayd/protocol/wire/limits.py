"""The sizes that the wire format allows."""

from relayd.native import engine

MIN_MTU, MAX_MTU = engine.LEAST_MTU, engine.MOST_MTU  # an offer with the longest file name fits the least
BASE_MTU = 1200  # RFC 8899's, which IPv6 guarantees. Nothing larger goes until a probe has crossed
MAX_BATCH_SIZE = engine.MOST_SIZE
FIELDS = (256, 16, 2)
MAX_HOPS = 64
MAX_PATHS = 8  # of one source
MAX_ADDRESSES = 8  # of an entry's device
MAX_NAME_BYTES = 255
KEY_BYTES = engine.KEY
CIPHERS = "aes-256-gcm", "chacha20-poly1305"

# Bytes of a packet beside its coefficients and its symbol, at most. The symbols of a one-way file are sized
# by this, so with another value a later pass would not add to the saved rows of an earlier one.
_OVERHEAD = 44
assert engine.HEADER + engine.TAG + engine.SYMBOL_HEAD <= _OVERHEAD


def payload_size(mtu: int, batch_size: int, field: int) -> int:
    """The longest symbol whose coded packets fit `mtu`."""
    bits = (field - 1).bit_length()
    return mtu - _OVERHEAD - -(-batch_size * bits // 8)
