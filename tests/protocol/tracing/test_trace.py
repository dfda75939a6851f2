"""A trace of simulated chains, whose links' true figures are known."""

import random
from dataclasses import replace

import pytest

from relayd.cli.trace import lines
from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import independent
from relayd.protocol.settings import LinkSettings
from relayd.protocol.tracer import Tracer
from relayd.protocol.tracing.findings import Ending
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.messages import NO_BATCH, Note, NoteKind
from relayd.protocol.wire.traces import Role, TraceReply
from tests.protocol.helpers import CLEAN, DARK, KEYED, cost, record, restart, run_for


def lossy(share, delay=0.001, **more):
    return Impairment(independent(share), delay=delay, **more)


def start_trace(chain, link=None):
    """From beside the entry, over a first link like its own."""
    network, first = chain.network, chain.links[0]
    host = network.add(tracer := Tracer(network.rng(), link or chain.settings))
    network.join(host, chain.hosts[1], first.forward.impairment, first.backward.impairment)
    tracer.start(network.now)
    network.wake(host)
    return tracer.survey


def trace(chain, seconds=8, link=None):
    survey = start_trace(chain, link)
    run_for(chain, seconds)
    survey.stop(chain.network.now)
    return survey.findings(chain.network.now)


@pytest.mark.parametrize("seed", range(4))
def test_each_hops_loss_both_ways_is_within_five_points(seed):
    forward, back = [0.02, 0, 0.1, 0.05], [0, 0.2, 0.03, 0.1]
    forward[seed] = back[(seed + 1) % 4] = 0.4
    chain = TunnelChain([CLEAN] * 4, KEYED, seed=seed)
    for number, link in enumerate(chain.links):
        link.set(lossy(forward[number], 0.002 + 0.01 * number), lossy(back[number], 0.003))
    found = trace(chain)
    assert (found.ending, found.problem, found.hops[-1].role) == (Ending.END, None, Role.EXIT)
    assert [hop.loss for hop in found.hops] == pytest.approx(forward, abs=0.05)
    assert [hop.return_loss for hop in found.hops] == pytest.approx(back, abs=0.05)
    assert [hop.round_trip for hop in found.hops] == pytest.approx([0.005, 0.015, 0.025, 0.035], abs=0.002)


@pytest.mark.parametrize("rate", [1200, 8000])
def test_the_probes_do_not_pass_a_slow_links_overflow_off_as_loss(rate):
    chain = TunnelChain([CLEAN, lossy(0, 0.02, rate=rate, queue=2400 / rate), lossy(0.3)], KEYED)
    found = trace(chain, 40)
    assert found.ending == Ending.END
    assert found.hops[1].loss < 0.03
    assert found.hops[1].return_loss < 0.03
    assert found.hops[2].loss == pytest.approx(0.3, abs=0.05)


def test_beside_traffic_it_gives_the_rate_the_rank_and_the_full_link():
    chain = TunnelChain([CLEAN, lossy(0, rate=250_000, queue=0.2), CLEAN])
    chain.offer(400, 1000, 20)
    run_for(chain, 5)
    first, full, last = trace(chain).hops
    assert [first.rate, full.rate] == pytest.approx([250_000] * 2, rel=0.15)  # the rest waits at the entry
    assert full.capacity == pytest.approx(250_000, rel=0.15)
    assert (first.capacity, last.capacity) == (None, None)
    assert full.queue > 0.005 > last.queue
    assert first.mean_rank > full.mean_rank > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_trace_leaves_a_link_as_fast_as_it_found_it(seed):
    chain = TunnelChain([lossy(0.1), lossy(0.4), lossy(0.1, jitter=0.03)], seed=seed)
    assert [hop.capacity for hop in trace(chain).hops] == [None] * 3


def test_a_rate_caps_the_probes_on_every_link():
    chain = TunnelChain([CLEAN] * 2)
    trace(chain, link=LinkSettings(rate=6000))
    assert 300 < chain.links[1].forward.counts.packets < 8 * 6000 / 120 + 60


def test_a_busy_link_gets_no_probes_and_all_fall_silent_afterwards():
    chain = TunnelChain([CLEAN] * 2)
    survey, sent = start_trace(chain), record(chain.links[1].forward)
    run_for(chain, 2)
    idle = list(map(len, sent)).count(24)  # bytes of a lone PING
    cost(chain, 500, 1000, 2)
    assert list(map(len, sent)).count(24) - idle < 10 < idle
    survey.stop(chain.network.now)
    run_for(chain, 1000)
    assert chain.network.idle


@pytest.mark.parametrize("dead", range(1, 5))
def test_a_dead_node_is_the_first_that_is_not_listed(dead):
    chain = TunnelChain([lossy(0.1)] * 4, KEYED)
    chain.offer(100, 100, 1)
    run_for(chain, 1)
    chain.hosts[dead].node = None
    found = trace(chain)
    assert (found.ending, len(found.hops)) == (Ending.BREAK, dead - 1)
    assert (f"hop {dead - 1} is the last" if dead > 1 else "no hop answers") in found.problem
    assert "different keys" in found.problem


def test_a_relay_with_no_room_for_the_trace_is_not_called_dead(monkeypatch):
    monkeypatch.setattr("relayd.protocol.node.MAX_FLOWS", 0)
    found = trace(TunnelChain([CLEAN] * 2))
    assert (found.ending, [hop.detail for hop in found.hops]) == (Ending.HIDDEN, [False])
    assert "hop 1 takes packets" in found.problem


def test_a_break_and_its_mending_show_while_it_runs():
    chain, endings = TunnelChain([CLEAN] * 3), []
    survey = start_trace(chain)
    for impairment in (CLEAN, DARK, CLEAN):
        chain.links[2].set(impairment)
        run_for(chain, 4)
        found = survey.findings(chain.network.now)
        endings.append((found.ending, len(found.hops)))
    assert endings == [(Ending.END, 3), (Ending.BREAK, 2), (Ending.END, 3)]


@pytest.mark.parametrize("change", ["relay 1", "relay 2", "exit", "exit comes late", "last link"])
def test_a_clean_hop_shows_no_loss_when_the_chain_changes_under_the_trace(change):
    chain, worst = TunnelChain([replace(CLEAN, delay=0.005)] * 3, KEYED), 0
    chain.offer(20, 100, 9)
    place = {"relay 1": 1, "relay 2": 2}.get(change, 3)
    if change == "last link":
        chain.network.at(2, lambda: chain.links[2].set(DARK))
        chain.network.at(5, lambda: chain.links[2].set(CLEAN))
    else:
        node = chain.new_exit() if place == 3 else chain.new_relay()
        chain.network.at(0 if change == "exit comes late" else 2, lambda: restart(chain, place, None))
        chain.network.at(5, lambda: restart(chain, place, node))
    survey = start_trace(chain, replace(KEYED, rate=12_000))
    for _ in range(36):
        run_for(chain, 0.25)
        hops = survey.findings(chain.network.now).hops
        for hop in hops[:2] if change == "last link" else hops:
            worst = max(worst, hop.loss or 0, hop.return_loss or 0)
    assert [hop.packets > 100 for hop in hops] == [True] * 3
    assert worst < 0.01


@pytest.mark.parametrize(("last", "again"), [(2, 1), (3, 2), (3, 1)])
def test_a_loop_is_named_by_its_two_ends(last, again):
    chain = TunnelChain([lossy(0.1)] * 4, KEYED)
    chain.hosts[last].links.clear()
    chain.network.join(chain.hosts[last], chain.hosts[again], CLEAN)
    found = trace(chain)
    assert (found.ending, len(found.hops), found.loops_to) == (Ending.LOOP, last + 1, again)
    assert f"hop {last} sends back to hop {again}" in found.problem


def test_a_replys_text_is_harmless_on_a_terminal_and_every_cut_is_refused():
    content = TraceReply(1, 1, next_address="a\x1b[2J\né" + "x" * 300, next_error="refused").encode()
    assert TraceReply.decode(content).next_address == ("a?[2J??" + "x" * 300)[:120]
    assert TraceReply.decode(content + b"more").next_error == "refused"
    for length in range(len(content)):
        with pytest.raises(MalformedError):
            TraceReply.decode(content[:length])


def test_any_replies_at_all_give_findings():
    rng, chain = random.Random(1), TunnelChain([CLEAN] * 2)
    survey = start_trace(chain)

    for _ in range(300):
        run_for(chain, 0.02)
        head = TraceReply(rng.randrange(survey.rounds + 1), hop := rng.randint(1, 6), rng.choice(list(Role)))
        content = head._replace(seen_at=rng.randrange(hop)).encode()[:5] + rng.randbytes(76) + bytes(2)
        survey.on_note(None, Note(0, NoteKind.TRACE_REPLY, NO_BATCH, content), chain.network.now)
        assert list(lines(survey.findings(chain.network.now)))
