import hashlib
import random

from relayd.daemon.hashing import BackgroundHash


def test_blocks_of_any_size_are_hashed_in_their_order():
    blocks = [random.Random(n).randbytes(size) for n, size in enumerate([10, *[1 << 20] * 8, 10, 0])]
    background = BackgroundHash()
    for block in blocks:
        background.update(block)
    assert background.digest() == hashlib.sha256(b"".join(blocks)).digest()
