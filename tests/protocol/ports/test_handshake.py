"""How two nodes get fresh keys, renew them, and give them up."""

import random
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from noise.connection import Keypair

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import independent
from relayd.protocol.ports import calling, handshake
from relayd.protocol.ports.port import Sessions
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.exit import Exit
from tests.protocol.helpers import CLEAN, KEYED, LOSS, both_ways, cost, onward, record, run_for

OLD, NEW = KEYED.keys[0], b"n" * 32


def session_names(datagrams):
    return {each[1:4] for each in datagrams if each[0] in b"\x20\x21"}


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_the_library_gives_the_published_vector(monkeypatch):
    """Noise_NNpsk0_25519_ChaChaPoly_SHA256 in vectors/cacophony.txt of haskell-cryptography/cacophony."""
    ephemerals = {
        True: "893e28b9dc6ca8d611ab664754b8ceb7bac5117349a4439a6b0569da977c464a",
        False: "bbdb4cdbd309f1a1f2e1456967fe288cadd6f712d65dc7b7793d5e63da6b375b",
    }
    start_noise = handshake.start_noise

    def start_as_in_the_vector(key, prologue, is_caller):
        noise = start_noise(key, b"John Galt", is_caller)
        noise.set_keypair_from_private_bytes(Keypair.EPHEMERAL, bytes.fromhex(ephemerals[is_caller]))
        return noise

    monkeypatch.setattr(handshake, "start_noise", start_as_in_the_vector)
    key = b"This is my Austrian perspective!"
    caller, answerer = (handshake.Handshake(key, handshake.CALL, bytes(6), each) for each in (True, False))
    call = caller.write(b"Ludwig von Mises")
    assert answerer.read(call) == b"Ludwig von Mises"
    answer = answerer.write(b"Murray Rothbard")
    assert caller.read(answer) == b"Murray Rothbard"
    assert call[8:-8].hex() == (
        "ca35def5ae56cec33dc2036731ab14896bc4c75dbb07a61f879f8e3afa4c7944"
        "79b962b8aff8485742ac32f905ba45369e2465fb59e138a93d67a0d1266b6a54"
    )
    assert answer[8:-8].hex() == (
        "95ebc60d2b1fa672c1f46a8aa265ef51bfe38e7ccb39ec5be34069f144808843"
        "d6062704d5a9c422a8e834423f8c1feada7e8d0d910a1a2cd030fb584221e3"
    )
    assert caller.keys == answerer.keys[::-1]
    forward, back = ChaCha20Poly1305(caller.keys.seals), ChaCha20Poly1305(caller.keys.opens)
    assert forward.encrypt(bytes(12), b"F. A. Hayek", None).hex() == (
        "e632c3763d7669067383433197a3baddf146e9e70ad4b4e9e59e0f"
    )
    assert back.encrypt(bytes(12), b"Carl Menger", None).hex() == (
        "64c6bee32ea91c8474bb4c21d7a700109ad45af77b29764ba5eb1e"
    )


@pytest.mark.parametrize(
    ("link", "seconds"),
    [
        (Impairment(independent(0.4), 0.001), 3),
        (Impairment(independent(0.6), 0.001), 10),
        (Impairment(delay=0.05, rate=1200, queue=2), 2),  # the probe of the MTU takes 1.2 s
        (Impairment(independent(0.4), 0.05, rate=1200, queue=2), 8),
        (Impairment(independent(0.4), 1.2, rate=1200, queue=2), 20),
    ],
    ids=["40%", "60%", "9.6 kbit/s", "both", "both, and 1.2 s"],
)
def test_a_handshake_completes_on_a_bad_link(link, seconds):
    for seed in range(10):
        chain = TunnelChain([link], KEYED, seed=seed)
        chain.keep_alive()
        chain.network.run(seconds, lambda chain=chain: chain.exit.listen.peers)
        assert chain.exit.listen.peers, seed


def test_the_copies_of_a_call_begin_one_session_and_time_the_round_trip():
    chain = TunnelChain([replace(CLEAN, delay=0.4)], KEYED)
    chain.links[0].set(replace(CLEAN, delay=0.4, erasures=b"\1" * 2 + bytes(1000)), replace(CLEAN, delay=0.4))
    chain.keep_alive()
    run_for(chain, 1.5)
    assert chain.links[0].backward.counts.packets > 2
    assert [len(each.known) for each in chain.exit.listen.sessions.values()] == [1]
    assert onward(chain.entry).link.rtt == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("delay", [0.005, 0.7])
def test_keys_are_renewed_every_two_minutes_and_no_datagram_notices(delay):
    chain = TunnelChain([replace(CLEAN, delay=delay)], KEYED)
    recorded = record(chain.links[0].forward), record(chain.links[0].backward)
    both_ways(chain, 119, rate=1)
    assert [len(session_names(each)) for each in recorded] == [1, 1]
    both_ways(chain, 8, rate=20)
    both_ways(chain, 125, rate=1)
    run_for(chain, 1)
    assert [len(session_names(each)) for each in recorded] == [3, 3]
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(10), stream.faults) == (1, 0)
        assert stream.delay(1, 10) < delay + 0.002


@pytest.mark.parametrize("backward", [False, True])
def test_keys_are_renewed_by_the_count_of_packets_either_way(backward, monkeypatch):
    monkeypatch.setattr(calling, "_REKEY_PACKETS", 400)
    chain = TunnelChain([replace(CLEAN, delay=0.1)], KEYED)
    recorded = record(chain.links[0].backward if backward else chain.links[0].forward)
    cost(chain, 1, 100, 1)
    cost(chain, 100, 100, 16, backward)
    run_for(chain, 1)
    assert len(session_names(recorded)) >= 4
    assert (chain.backward if backward else chain.forward).delivered() == 1


@pytest.mark.parametrize("one_way", [False, True])
def test_nodes_whose_random_state_is_rolled_back_repeat_no_key(one_way, monkeypatch):
    add, runs = Sessions.add, []
    monkeypatch.setattr(Sessions, "add", lambda *given: (runs[-1].update(given[3]), add(*given)))
    for _ in range(2):
        runs.append(set())
        cost(TunnelChain([CLEAN], replace(KEYED, loss=LOSS, one_way=one_way), seed=1), 20, 100, 1)
    assert len(runs[0]) == len(runs[1]) >= 2
    assert runs[0].isdisjoint(runs[1])


@pytest.mark.parametrize("one_way", [False, True])
def test_a_key_is_rotated_in_three_reloads_with_no_loss(one_way):
    settings = replace(KEYED, loss=LOSS if one_way else None, one_way=one_way)
    chain = TunnelChain([CLEAN] * 2, settings)
    chain.offer(20, 100, 19)
    for keys in [(OLD, NEW), (NEW, OLD), (NEW,)]:
        for host in chain.hosts:
            run_for(chain, 2)
            host.node.configure(replace(settings, keys=keys), replace(settings, keys=keys), chain.network.now)
            chain.network.wake(host)
    run_for(chain, 2)
    assert chain.forward.delivered() == 1
    assert chain.forward.delay(1, 1) < 0.01


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize("place", [0, 1], ids=["entry", "exit"])
def test_a_key_that_a_reload_takes_away_stops_working_at_once(place, one_way):
    settings = replace(KEYED, loss=LOSS if one_way else None, one_way=one_way)
    chain, other = TunnelChain([CLEAN], settings), replace(settings, keys=(NEW,))
    cost(chain, 20, 100, 1)
    chain.hosts[place].node.configure(other, other, chain.network.now)
    cost(chain, 20, 100, 3)
    assert (chain.forward.delivered(0, 0.9), chain.forward.delivered(1.01)) == (1, 0)


@pytest.mark.parametrize(
    ("entry", "exit_", "sign"),
    [
        ((OLD,), (NEW,), "all that the peer at host 0 sends fails the check"),
        ((), (NEW,), "the peer at host 0 uses no key, and this node has one"),
        ((OLD,), (), "the peer at host 0 uses a key, and this node has none"),
    ],
)
def test_a_node_with_another_key_answers_nothing_and_says_why(entry, exit_, sign, caplog):
    chain = TunnelChain([CLEAN], LinkSettings(keys=entry))
    chain.exit.configure(LinkSettings(keys=exit_), LinkSettings(), 0)
    cost(chain, 10, 100, 1)
    assert chain.links[0].backward.counts.packets == 0
    assert chain.exit.traffic.forward.drops[Drop.WRONG_KEY] >= 3
    assert f"wrong key: {sign}" in caplog.text


def test_damage_to_packets_is_not_taken_for_a_wrong_key(caplog):
    node = Exit(random.Random(0), KEYED)
    node.handle_datagrams(node.listen, b"peer", [first + bytes(99) for first in (b"\x22", b"\x24")] * 5, 0)
    assert (node.poll_transmit(0), node.traffic.forward.drops[Drop.DAMAGED], caplog.text) == ([], 10, "")


def test_each_host_that_sends_format_1_gets_one_line_and_no_answer(caplog):
    node = Exit(random.Random(0), KEYED)
    for now, address in enumerate([b"a:1", b"a:1", b"a:2", b"b:1"]):
        node.handle_datagrams(node.listen, address, [b"\x10" + bytes(40), b"\x11" + bytes(40)], 100 * now)
        assert node.poll_transmit(100 * now) == []
    assert node.traffic.forward.drops[Drop.UNKNOWN_VERSION] == 8
    assert caplog.messages == [
        f"the peer at {host}:1 uses wire format 1, and this node uses 2; upgrade relayd there"
        for host in "ab"
    ]
