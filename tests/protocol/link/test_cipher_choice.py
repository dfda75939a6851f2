"""Two nodes agree on ChaCha20-Poly1305 if either asks for it, and only while both can read it."""

from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.protocol.settings import LinkSettings
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import LOSSY, cost, onward, run_for

FAST = LinkSettings(keys=(bytes(32),))
SLOW = replace(FAST, prefers_chacha=True)


def chain_of(entry, exit_):
    chain = TunnelChain([LOSSY], entry)
    chain.exit.configure(exit_, exit_)
    cost(chain, 100, 100, 0.1)
    chain.offer(100, 100, 3, backward=True)
    cost(chain, 100, 100, 3)
    return chain


def ciphers(chain):
    back = chain.hosts[1].node.listen.neighbours()[-1]
    return {onward(chain.entry).transmitter.cipher, back.transmitter.cipher}


@pytest.mark.parametrize("exit_", [FAST, SLOW], ids=["fast exit", "slow exit"])
@pytest.mark.parametrize("entry", [FAST, SLOW], ids=["fast entry", "slow entry"])
def test_either_end_can_ask_and_nothing_is_lost_in_the_change(entry, exit_):
    chain = chain_of(entry, exit_)
    run_for(chain, 1)
    assert ciphers(chain) == {"chacha20-poly1305" if SLOW in (entry, exit_) else "aes-256-gcm"}
    assert chain.forward.delivered() == chain.backward.delivered() == 1


def test_a_next_node_that_comes_back_with_only_aes_is_sent_that_in_the_next_session():
    """As when its OpenSSL has been put in FIPS mode. A session with no answer ends after a minute."""
    chain = chain_of(SLOW, SLOW)
    chain.hosts[1].node = Exit(chain.network.rng(), replace(FAST, has_chacha=False))
    cost(chain, 10, 100, 65)
    assert chain.forward.delivered(65, 67.9) == 1
    assert ciphers(chain) == {"aes-256-gcm"}
