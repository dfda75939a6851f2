"""Two nodes agree on ChaCha20-Poly1305 if either asks for it, and only while both can read it."""

from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.protocol.ports.status import describe
from relayd.protocol.settings import LinkSettings
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import CLEAN, cost, restart, run_for

FAST = LinkSettings(keys=(bytes(32),))
SLOW = replace(FAST, prefers_chacha=True)


def chain_of(entry, exit_):
    chain = TunnelChain([CLEAN], entry)
    chain.exit.configure(exit_, exit_, 0)
    cost(chain, 100, 100, 0.1)
    chain.offer(100, 100, 3, backward=True)
    cost(chain, 100, 100, 3)
    return chain


def ciphers(chain):
    ports = chain.entry.paths[0], chain.hosts[1].node.listen
    return {describe(port, port.neighbours()[-1], chain.network.now)["cipher"] for port in ports}


@pytest.mark.parametrize("exit_", [FAST, SLOW], ids=["fast exit", "slow exit"])
@pytest.mark.parametrize("entry", [FAST, SLOW], ids=["fast entry", "slow entry"])
def test_either_end_can_ask(entry, exit_):
    chain = chain_of(entry, exit_)
    run_for(chain, 1)
    assert ciphers(chain) == {"chacha20-poly1305" if SLOW in (entry, exit_) else "aes-256-gcm"}
    assert chain.forward.delivered() == chain.backward.delivered() == 1


def test_a_next_node_that_comes_back_with_only_aes_is_sent_that_in_the_next_session():
    """As when its OpenSSL has been put in FIPS mode."""
    chain = chain_of(SLOW, SLOW)
    restart(chain, 1, Exit(chain.network.rng(), replace(FAST, has_chacha=False)))
    cost(chain, 10, 100, 4)
    assert chain.forward.delivered(5.1, 6.9) == 1
    assert ciphers(chain) == {"aes-256-gcm"}
