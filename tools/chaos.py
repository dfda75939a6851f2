"""Mix faults at random on simulated chains, and check what must always hold.

    python -m tools.chaos --seeds 10000

A third of the chains have a second path, a fifth of the tunnels carry IP packets, and a sixth are one-way.

Whatever the faults: nothing wrong or repeated comes out; traffic flows again, in order, within 2 s of the
last one, and 0.2 s more for each handshake packet that is then lost; a file arrives identical unless an
outage outlasted the timeout or the disk filled; no node's memory grows large; and every node ends idle and
empty. A spell of extra delay ends when its last packet arrives: until then, any packet that is missing may
yet come. A one-way exit that restarts may repeat a datagram.
"""

import argparse
import logging
import math
import multiprocessing
import random
import sys
import traceback
from collections.abc import Callable
from dataclasses import replace

from relayd.lab.chains import Chain, FileChain, TunnelChain
from relayd.lab.channel import Channel, Impairment
from relayd.lab.ip_chain import IpChain
from relayd.lab.memory_disk import MemoryUpload
from relayd.planning import independent, parse_loss
from relayd.protocol.node import Node
from relayd.protocol.ports.handshake import ANSWER, CALL
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.sweeper import IDLE_TIMEOUT
from relayd.protocol.transfer.attempt import STALL_TIMEOUT
from relayd.protocol.transfer.files import File, Listing, Result
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.tunnel.clients import CLIENT_TIMEOUT
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.wire.records import Record
from relayd.protocol.wire.replies import Verdict

RECOVERY = 2.0
_RETRY, _MOST_RETRIES = 0.2, 30  # seconds between a new link's calls; and more than any run of losses takes
_UNLUCKY = 5  # datagrams of a thin stream, which one burst of losses can take within --budget-cap
_LOSSES = [parse_loss(spec) for spec in ("0%", "5%", "20%", "20%", "gemodel 3% 30%")]
_LONG_OUTAGE = IDLE_TIMEOUT + 20  # seconds, which outlast every timeout and the sweep after it
# Bytes in a node's engine: at any time, which is a few copies of the largest job; and at rest, when it has
# only its links to next nodes, their tables, and an entry's end.
_MOST_MEMORY, _RESTING_MEMORY = 8 << 20, 256 << 10


class Scenario:
    """Faults follow one another, and some overlap."""

    def __init__(self, seed: int) -> None:
        rng = self.rng = random.Random(seed)
        loss = rng.choice(_LOSSES)
        self.normal = Impairment(loss, delay=rng.choice([0.001, 0.005, 0.04]))
        self.path = [self.normal] * rng.randint(1, 3)
        fixed = rng.random() < 0.25
        self.link = LinkSettings(
            loss=loss if fixed else None,
            budget=24 if fixed else None,
            systematic=rng.random() < 0.8,
            interleave=rng.choice([None, None, 1, 3]),
            keys=(rng.randbytes(32),) * (rng.random() < 0.3),
        )
        self.source = SourceSettings(
            field=rng.choice([256, 256, 16, 2]),
            mtu=rng.choice([512, 1400]),
            latency=rng.choice([None, None, 0.05, 0.2, 1.0]),
        )
        # Half of the repair over GF(2) is dependent, so the default cap would starve a thin stream.
        if self.source.field == 2:
            self.link = replace(self.link, budget_cap=8)
        self.paths = 2 if seed % 3 == 0 else 1
        if seed % 18 in (2, 8) and not fixed:
            self.link = replace(self.link, loss=loss, one_way=True)
        self.story: list[str] = []
        self.longest_outage, self._lost_handshakes = 0.0, 0
        self.stragglers_until = 0.0  # by when the last packet that was held up has arrived

    def inflict(
        self, chain: Chain, wait: Callable[[float], None], revive: Callable[[int], Node | None]
    ) -> None:
        faults = (
            self._restart,
            self._restart,
            self._darkness,
            self._new_port,
            self._disorder,
            self._rekey,
            self._pause,
        )
        self._chain, self._wait, self._revive = chain, wait, revive
        self._links = list(chain.links)
        if self.paths > 1:
            other = replace(self.normal, delay=self.rng.choice([0.001, 0.02, 0.3]))
            self._links += chain.add_path([other] * self.rng.randint(1, 2))
        for link in self._links:
            self._watch(link.forward)
            self._watch(link.backward)
        began = chain.network.now
        for _ in range(self.rng.randint(1, 3)):
            wait(self.rng.uniform(0.05, 0.5))
            fault = self.rng.choice(faults)
            self.story.append(f"{chain.network.now:.2f} {fault.__name__[1:]}")
            fault()
        self.longest_outage = chain.network.now - began

    def recover(self, wait: Callable[[float], None]) -> None:
        """A run of losses can take any number of a handshake's packets, and each costs a retry."""
        self._lost_handshakes = 0
        wait(RECOVERY)
        retries = 0
        while retries < min(self._lost_handshakes, _MOST_RETRIES):
            wait(_RETRY)
            retries += 1

    def _watch(self, channel: Channel[bytes]) -> None:
        put = channel.put

        def count(address: bytes, datagrams: list[bytes], now: float) -> None:
            lost = channel.counts.lost
            put(address, datagrams, now)
            self._lost_handshakes += datagrams[0][:1] in (CALL, ANSWER) and channel.counts.lost > lost

        channel.put = count  # type: ignore[method-assign, assignment]

    def _outage(self) -> float:
        return _LONG_OUTAGE if self.rng.random() < 0.05 else self.rng.uniform(0.2, 1.5)

    def _restart(self) -> None:
        chain, index = self._chain, self.rng.randrange(len(self._chain.hosts))
        host, node = chain.hosts[index], self._revive(index)
        if node is None:
            return
        self.story.append(f"host {index}")
        host.node = None
        self._wait(self._outage() * (self.rng.random() < 0.8))
        host.node, host.address = node, host.address + b"'"
        chain.network.wake(host)

    def _darkness(self) -> None:
        link, dark = self.rng.choice(self._links), replace(self.normal, loss=independent(1))
        link.set(*self.rng.choice([(dark, dark), (dark, self.normal), (self.normal, dark)]))
        self._wait(self._outage())
        link.set(self.normal)

    def _pause(self) -> None:
        seconds = self.rng.choice([0.01, 0.3, 1.5])
        self._chain.network.pause(self.rng.choice(self._chain.hosts), seconds)
        self._wait(seconds)

    def _new_port(self) -> None:
        self.rng.choice(self._chain.hosts[:-1]).address += b"+"

    def _disorder(self) -> None:
        link, jitter = self.rng.choice(self._links), self.rng.choice([0.005, 0.1, 3.0])
        bad = replace(self.normal, duplicate=0.2, corrupt=0.05)
        delays_all = self.rng.random() >= 0.6
        link.set(replace(bad, delay=jitter) if delays_all else replace(bad, jitter=jitter))
        self._wait(self.rng.uniform(0.2, 1))
        link.set(self.normal)
        self.stragglers_until = max(self.stragglers_until, self._chain.network.now + jitter)

    def _rekey(self) -> None:
        """Have a node call its next ones for new keys, as it does every two minutes."""
        network, host = self._chain.network, self.rng.choice(self._chain.hosts[:-1])
        for port in host.node.paths if host.node else ():
            port.on_new_socket(network.now)
        network.wake(host)


def run_tunnel(scenario: Scenario, seed: int) -> None:
    rng = scenario.rng
    kind = IpChain if seed % 10 == 8 else TunnelChain
    chain = kind(scenario.path, scenario.link, scenario.source, seed, scenario.paths)
    network, rate = chain.network, rng.choice([10, 40]) * (10 if seed % 14 == 4 else 1)
    size = rng.choice([8, 100, 100, 1452])

    def wait(seconds: float) -> None:
        busy = min(seconds, 2.0)
        chain.offer(rate, size, busy)
        if not scenario.link.one_way:
            chain.offer(rate / 2, size, busy, backward=True)
        _run(chain, seconds)

    def revive(index: int) -> Node:
        if index == 0:
            return Entry(network.rng(), scenario.link, scenario.source, paths=scenario.paths)
        return chain.new_exit() if index == len(chain.links) else chain.new_relay()

    if scenario.link.one_way:
        _allow_repeats_by_a_new_exit(chain)
    scenario.inflict(chain, wait, revive)
    while network.now < scenario.stragglers_until:
        wait(min(scenario.stragglers_until - network.now + 0.001, RECOVERY))
    scenario.recover(wait)
    start = network.now
    wait(max(0.5, 4 * _UNLUCKY / rate))  # so that one unlucky batch is at most half of the replies
    streams = {"forward": (chain.forward, _longest_delay(chain.hosts[0].node))}
    if not scenario.link.one_way:
        streams["back"] = chain.backward, _longest_delay(chain.hosts[-1].node)
    _run(chain, max(longest for _, longest in streams.values()))
    for way, (stream, longest) in streams.items():
        sent = [number for number, (at, _) in enumerate(stream.sent) if at >= start]
        missed = sum(stream.delays.get(n, math.inf) > longest or n in stream.overtaken for n in sent)
        most = max(len(sent) // 5, min(len(sent) // 2, _UNLUCKY))
        assert missed <= most, f"{missed} of {len(sent)} lost, late or out of order, {way}, after the faults"
    if kind is IpChain:  # its entry would keep its address for ever
        chain.hosts[0].node = revive(0)
    _check_at_rest(chain)
    assert chain.forward.faults == chain.backward.faults == 0, "a datagram came out twice, or changed"


def _longest_delay(source: Node | None) -> float:
    """Seconds that a datagram may take. `--latency auto` is worked out for each way, at its own source."""
    assert source
    routes = [segment for neighbour in source.neighbours() for segment in neighbour.segments.values()]
    return 1 + max((each.latency for each in routes if each.outflow is not None), default=0)


def _allow_repeats_by_a_new_exit(chain: TunnelChain) -> None:
    """With no way back, it can decode from spare packets what the last exit had already delivered."""
    delivered_by: dict[bytes, Node | None] = {}

    def on_request(client: object, datagram: bytes, now: float) -> None:
        node = chain.hosts[-1].node
        if delivered_by.get(datagram, node) is node:
            chain.forward.arrive(client, datagram, now)
        delivered_by[datagram] = node

    chain.on_request = on_request


class _BadDisk(MemoryUpload):
    """Takes a while over each block, and may fill up."""

    def __init__(self, chain: FileChain, delay: float, is_full: bool) -> None:
        super().__init__(chain.folder)
        self._network, self._delay, self._is_full = chain.network, delay, is_full

    def put(self, records: list[Record]) -> None:
        self._network.at(self._network.now + self._delay, lambda: self._write(records))

    def close(self, entries: int) -> None:
        self._network.at(self._network.now + self._delay, lambda: MemoryUpload.close(self, entries))

    def _write(self, records: list[Record]) -> None:
        refused = [record for record in records if self._is_full and record.data]
        self.results.extend(Result(record.entry, Verdict.FAILED, "the disk is full") for record in refused)
        super().put([record for record in records if not (self._is_full and record.data)])


def _job(rng: random.Random) -> dict[str, bytes]:
    """One file, or now and then a folder of them."""
    sizes = [0, 1, 30_000, 200_000, 600_000]
    if rng.random() < 0.7:
        return {"file": rng.randbytes(rng.choice(sizes))}
    return {f"top/{n}": rng.randbytes(rng.choice(sizes) // 10) for n in range(rng.randint(2, 40))}


def _listing(files: dict[str, bytes]) -> Listing:
    def file(name: str, data: bytes) -> File:
        return File(name.encode(), len(data), lambda at, length: data[at : at + length])

    return Listing.of(*(file(name, data) for name, data in files.items()))


def run_file(scenario: Scenario, seed: int) -> None:
    rng = scenario.rng
    chain = FileChain(scenario.path, scenario.link, scenario.source, seed, paths=scenario.paths)
    network, files = chain.network, _job(rng)
    delay, room = rng.choice([0, 0, 0.01, 3]), rng.choice([float("inf")] * 9 + [1])

    def receiver() -> Receiver:
        return Receiver(network.rng(), scenario.link, lambda _: _BadDisk(chain, delay, room == 1))

    def revive(index: int) -> Node | None:
        return None if index == 0 else receiver() if index == len(chain.links) else chain.new_relay()

    chain.hosts[-1].node = receiver()
    chain.start_file(_listing(files))
    scenario.inflict(chain, lambda seconds: _run(chain, seconds), revive)
    before = _progress(chain)
    _run(chain, max(scenario.stragglers_until - network.now, 0) + 2 * delay)
    scenario.recover(lambda seconds: _run(chain, seconds))
    # With every result in, a slow path may yet have to name its receiver.
    moved = _progress(chain) != before or not chain.sender.bundle.ledger.left
    assert moved or chain.sender.outcome, f"nothing moved for {RECOVERY} s after the last fault"
    network.run(network.now + 10 * STALL_TIMEOUT, lambda: chain.sender.outcome is not None)
    outcome = chain.sender.outcome
    assert outcome, "the transfer neither finished nor failed"
    if outcome.ok:
        assert chain.folder == files
    else:
        disk_filled = room == 1 and "disk is full" in outcome.text
        assert disk_filled or scenario.longest_outage >= _LONG_OUTAGE, (
            f"it failed for no good reason: {outcome.text}"
        )
    _check_at_rest(chain)
    assert chain.folder.items() <= files.items(), "a wrong file was stored"


def _progress(chain: FileChain) -> list[int]:
    """Relays may hold all the rest of a file, so the sender alone does not show that it is moving."""
    nodes = [host.node for host in chain.hosts if host.node]
    return [chain.sender.bytes_arrived, *(node.traffic.forward.packets_sent for node in nodes)]


def _run(chain: Chain, seconds: float) -> None:
    chain.network.run(chain.network.now + seconds)
    for index, host in enumerate(chain.network.hosts):
        if node := host.node:
            assert node.engine.memory() < _MOST_MEMORY, f"host {index} holds {node.engine.memory()} bytes"


def _check_at_rest(chain: Chain) -> None:
    for host in chain.hosts:  # an entry would otherwise spend two minutes keeping its route open
        if isinstance(host.node, Entry):
            host.node.client_timeout = 0
    chain.network.run(chain.network.now + CLIENT_TIMEOUT + 2 * IDLE_TIMEOUT)
    assert chain.network.idle, "a timer never stops"
    for index, host in enumerate(chain.network.hosts):
        node = host.node
        assert node is not None
        assert node.flow_count == 0, f"host {index} keeps a flow"
        assert not node.listen.sessions, f"host {index} keeps a peer"
        assert not any(each.is_busy for each in node.neighbours()), f"host {index} keeps a route"
        assert node.engine.memory() < _RESTING_MEMORY, f"host {index} keeps {node.engine.memory()} bytes"
        assert not any(each.drops[Drop.MALFORMED] for each in node.traffic), f"host {index} got nonsense"


def run(seed: int) -> str | None:
    """Returns what went wrong, if anything did."""
    scenario = Scenario(seed)
    try:
        (run_file if seed % 2 else run_tunnel)(scenario, seed)
    except Exception:
        return f"seed {seed}: {', '.join(scenario.story)}\n{traceback.format_exc(limit=-2)}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to run")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=None, help="processes; by default one for each core")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    failed = 0
    with multiprocessing.Pool(arguments.jobs) as pool:
        for failure in pool.imap(run, range(arguments.first, arguments.first + arguments.seeds), 10):
            if failure:
                failed += 1
                print(failure, flush=True)
    print(f"{arguments.seeds - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
