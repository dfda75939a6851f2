"""Mix faults at random on simulated chains, and check what must always hold.

    python -m tools.chaos --seeds 10000

A third of the chains have a second path, and a fifth of the tunnels carry IP packets.

Whatever the faults: nothing wrong or repeated comes out; traffic flows again within 2 s of the last one; a
file arrives identical unless an outage outlasted the timeout or the disk filled; and every node ends idle and
empty. A spell of extra delay cannot be told from a queue, so a tunnel gets longer to recover from one. For a
file, such a spell ends when its last packet arrives: until then, any packet that is missing may yet come.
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
from relayd.lab.channel import Impairment
from relayd.lab.ip_chain import IpChain
from relayd.lab.memory_disk import MemoryUpload
from relayd.native.packets import Sealer
from relayd.planning import independent, parse_loss
from relayd.protocol.link import send_session
from relayd.protocol.node import Node
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.sweeper import IDLE_TIMEOUT
from relayd.protocol.transfer.attempt import STALL_TIMEOUT
from relayd.protocol.transfer.files import File, Listing, Result
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.tunnel.clients import CLIENT_TIMEOUT
from relayd.protocol.tunnel.entry import Entry
from relayd.protocol.wire.packets import NUMBERS
from relayd.protocol.wire.records import Record
from relayd.protocol.wire.replies import Verdict

RECOVERY = 2.0
_RECOVERY_FROM_DELAY = 16.0  # seconds. A link that has not been full for 15 forgets its limit
_UNLUCKY = 5  # datagrams of a thin stream, which one burst of losses can take within --budget-cap
_LOSSES = [parse_loss(spec) for spec in ("0%", "5%", "20%", "20%", "gemodel 3% 30%")]
_HOUR = 3600.0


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
            latency=rng.choice([0.05, 0.05, 0.2, 1.0]),
        )
        # Half of the repair over GF(2) is dependent, so the default cap would starve a thin stream.
        if self.source.field == 2:
            self.link = replace(self.link, budget_cap=8)
        self.paths = 2 if seed % 3 == 0 else 1
        self.story: list[str] = []
        self.longest_outage = 0.0
        self.has_delayed = False  # by enough to pass for a queue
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
            self._wrap,
            self._pause,
        )
        self._chain, self._wait, self._revive = chain, wait, revive
        self._links = list(chain.links)
        if self.paths > 1:
            other = replace(self.normal, delay=self.rng.choice([0.001, 0.02, 0.3]))
            self._links += chain.add_path([other] * self.rng.randint(1, 2))
        began = chain.network.now
        for _ in range(self.rng.randint(1, 3)):
            wait(self.rng.uniform(0.05, 0.5))
            fault = self.rng.choice(faults)
            self.story.append(f"{chain.network.now:.2f} {fault.__name__[1:]}")
            fault()
        self.longest_outage = chain.network.now - began

    def _outage(self) -> float:
        return _HOUR if self.rng.random() < 0.05 else self.rng.uniform(0.2, 1.5)

    def _restart(self) -> None:
        chain, index = self._chain, self.rng.randrange(len(self._chain.hosts))
        host, node = chain.hosts[index], self._revive(index)
        if node is None:
            return
        self.story.append(f"host {index}")
        host.node = None
        # A restarted end cannot know a packet that was on its way all the while; docs/security.md says so.
        is_end = index in (0, len(chain.hosts) - 1)
        self._wait(max(self._outage(), (self.stragglers_until - chain.network.now) * is_end))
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
        late = {"jitter": jitter} if self.rng.random() < 0.6 else {"delay": jitter}  # some packets, or all
        # A delay that falls below the usual one rises again when the spell ends.
        self.has_delayed |= jitter >= 0.1 or late.get("delay", math.inf) < self.normal.delay
        link.set(replace(self.normal, duplicate=0.2, corrupt=0.05, **late))
        self._wait(self.rng.uniform(0.2, 1))
        link.set(self.normal)
        self.stragglers_until = max(self.stragglers_until, self._chain.network.now + jitter + 0.5)

    def _wrap(self) -> None:
        """Bring a link's sequence number to the end of its range."""
        node = self.rng.choice(self._chain.hosts).node
        for neighbour in node.neighbours() if node else ():
            session, keys = neighbour.transmitter._renewal.session, neighbour.control.settings.keys
            last = send_session._range_start(session.two_way) + send_session.SESSION_PACKETS
            node.context.fast_path.close_all()
            prefix, cipher = session._cipher(keys)
            session.sealer = Sealer(prefix, max(last - 20, session.sealer.sequence), 0, cipher)
            neighbour.transmitter.need_gate().shut()


def run_tunnel(scenario: Scenario, seed: int) -> None:
    rng = scenario.rng
    kind = IpChain if seed % 10 == 8 else TunnelChain
    chain = kind(scenario.path, scenario.link, scenario.source, seed, scenario.paths)
    network, rate = chain.network, rng.choice([10, 40]) * (10 if seed % 6 == 4 else 1)  # the last fill lanes
    size = rng.choice([8, 100, 100, 1452])
    if rng.random() < 0.3:  # batch numbers and serial numbers wrap too
        end = chain.entry.end
        end.legs[0].source._number, end.numbering.next = (
            NUMBERS - rng.randint(1, 30),
            (1 << 32) - rng.randint(1, 30),
        )

    def wait(seconds: float) -> None:
        busy = min(seconds, 2.0)
        chain.offer(rate, size, busy)
        chain.offer(rate / 2, size, busy, backward=True)
        network.run(network.now + seconds)

    def revive(index: int) -> Node:
        if index == 0:
            return Entry(network.rng(), scenario.link, scenario.source, paths=scenario.paths)
        return chain.new_exit(alone_since=math.inf) if index == len(chain.links) else chain.new_relay()

    def shortfall() -> str | None:
        start = network.now
        wait(max(1.0, 4 * _UNLUCKY / rate))  # so that one unlucky batch is at most half of the replies
        network.run(network.now + 1 + scenario.source.latency)
        for stream in (chain.forward, chain.backward):
            sent = [number for number, (at, _) in enumerate(stream.sent) if at >= start]
            lost = sum(number not in stream.delays for number in sent)
            if lost > max(len(sent) // 5, min(len(sent) // 2, _UNLUCKY)):
                return f"{lost} of {len(sent)} lost, {start - mended:.0f} s after the last fault"
        return None

    scenario.inflict(chain, wait, revive)
    mended = network.now
    wait(RECOVERY)
    if (problem := shortfall()) and scenario.has_delayed:
        while network.now < mended + _RECOVERY_FROM_DELAY:
            wait(RECOVERY)
        problem = shortfall()
    assert not problem, problem
    if kind is IpChain:  # its entry would renew its address for ever
        chain.hosts[0].node = revive(0)
    _check_at_rest(chain)
    assert chain.forward.faults == chain.backward.faults == 0, "a datagram came out twice, or changed"
    assert chain.forward.reordered == chain.backward.reordered == 0, "a datagram came out of order"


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
    scenario.inflict(chain, lambda seconds: network.run(network.now + seconds), revive)
    before = _progress(chain)
    network.run(max(network.now, scenario.stragglers_until) + RECOVERY + 2 * delay)
    moved = _progress(chain) != before
    assert moved or chain.sender.outcome, f"nothing moved for {RECOVERY} s after the last fault"
    network.run(network.now + 10 * STALL_TIMEOUT, lambda: chain.sender.outcome is not None)
    outcome = chain.sender.outcome
    assert outcome, "the transfer neither finished nor failed"
    if outcome.ok:
        assert chain.folder == files
    else:
        disk_filled = room == 1 and "disk is full" in outcome.text
        assert disk_filled or scenario.longest_outage >= _HOUR, (
            f"it failed for no good reason: {outcome.text}"
        )
    _check_at_rest(chain)
    assert chain.folder.items() <= files.items(), "a wrong file was stored"


def _progress(chain: FileChain) -> list[int]:
    """Relays may hold all the rest of a file, so the sender alone does not show that it is moving."""
    nodes = [host.node for host in chain.hosts if host.node]
    return [chain.sender.bytes_arrived, *(node.traffic.forward.packets_sent for node in nodes)]


def _check_at_rest(chain: Chain) -> None:
    for host in chain.hosts:  # an entry would otherwise spend two minutes keeping its route open
        if isinstance(host.node, Entry):
            host.node.client_timeout = 0
    chain.network.run(chain.network.now + CLIENT_TIMEOUT + 2 * IDLE_TIMEOUT)
    assert chain.network.idle, "a timer never stops"
    for index, host in enumerate(chain.hosts):
        assert host.node is not None
        assert host.node.flow_count == 0, f"host {index} keeps a flow"
        assert host.node.context.memory.used == 0, f"host {index} keeps batches"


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
