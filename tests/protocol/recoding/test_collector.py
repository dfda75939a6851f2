import random

from relayd.lab.chains import FileChain
from relayd.native.packets import Batch, MemoryUse
from relayd.protocol.link.send_session import SendSession
from tests.protocol.helpers import (
    CLEAN,
    PAPER,
    mean_rank,
)


def test_a_node_that_was_busy_does_not_take_its_own_silence_for_the_end_of_a_batch():
    batch, packets = Batch(1 << 8, 0, 0, 16, 0, MemoryUse()), []
    batch.extend([bytes([index]) for index in range(16)])
    SendSession(False, (), random.Random(0)).sealer.data(batch, 16, 0, 0, True, packets)
    relay = FileChain([CLEAN], PAPER).new_relay()
    relay.handle_datagrams(relay.listen, b"peer", packets[:8], 0)
    relay.poll_transmit(1)  # it comes back from other work, with the rest waiting in its socket
    relay.handle_datagrams(relay.listen, b"peer", packets[8:], 1)
    assert mean_rank(relay) == 16
