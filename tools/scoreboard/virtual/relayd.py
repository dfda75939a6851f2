"""relayd on a run's links. No other part of the scoreboard's virtual half knows how its nodes are made."""

from collections.abc import Callable
from dataclasses import replace

from relayd.daemon import config, values
from relayd.daemon.tun import device_mtu
from relayd.lab.chains import Chain, TunnelChain
from relayd.lab.checked import CheckedChain
from relayd.lab.ip_chain import IpChain
from tools.scoreboard.links import Links
from tools.scoreboard.model import IN_A_FRAME, Carrier, Result, Run
from tools.scoreboard.virtual.timer import Timer

_KEY = bytes(range(32))
_ENDLESS = 10**10  # bytes
_DATAGRAMS_IN_A_READ = 64  # the most that the daemon takes from a socket at once


def _chain(kind: type[Chain], role: str, run: Run, links: Links, keyed: bool) -> tuple[Chain, config.Config]:
    """The settings come from the daemon's own options, so that the defaults are those that a user gets."""
    flags = {"latency": run.latency, "delivery": run.delivery, "policy": run.policy}
    given = {name: value for name, value in flags.items() if value is not None}
    given |= {"next": values.next_node("127.0.0.1:4750"), "insecure": True}
    if role == "entry":
        given |= {"tun": "relayd0"} if kind is IpChain else {"listen": values.address("127.0.0.1:4751")}
    settings = config.build(role, given)
    link = replace(settings.next_link, keys=(_KEY,) * keyed, has_chacha=True)
    first, *others = ([hop.forward for hop in path] for path in run.paths)
    chain = kind(first, link, settings.source, run.seed, paths=len(run.paths))
    for path, channels in zip([chain.links, *map(chain.add_path, others)], links.channels, strict=True):
        for each, pair in zip(path, channels, strict=True):
            each.forward, each.backward = pair
    return chain, settings


def send_file(run: Run, links: Links, keyed: bool) -> Result:
    chain, _ = _chain(CheckedChain, "send", run, links, keyed)
    links.start(0.0)
    outcome = chain.carry(run.load.size or _ENDLESS, run.seed, run.load.seconds)
    if outcome and not outcome.ok:
        return Result(links.traffic(), 0, chain.network.now, failure=outcome.text)
    arrived = run.load.size if outcome else chain.receiver.bytes_arrived
    return Result(links.traffic(), arrived, chain.network.now)


class _Socket:
    """The entry's. An application writes a frame faster than the entry reads, so one read takes many."""

    def __init__(self, chain: TunnelChain, has_bursts: bool) -> None:
        self._chain, self._most = chain, _DATAGRAMS_IN_A_READ if has_bursts else 1
        self._waiting: list[bytes] = []
        self._timer = Timer(chain.network, self._read)

    def put(self, datagram: bytes) -> None:
        self._waiting.append(datagram)
        if len(self._waiting) >= self._most:
            self._read()
        else:
            self._timer.set(self._chain.network.now + 2 * IN_A_FRAME)

    def _read(self) -> None:
        datagrams, self._waiting = self._waiting, []
        self._chain.send_requests(datagrams)


class Tunnel:
    """An entry and an exit, as a `Pipe`."""

    def __init__(self, run: Run, links: Links, keyed: bool) -> None:
        kind = IpChain if run.carrier is Carrier.TUN else TunnelChain
        chain, settings = _chain(kind, "entry", run, links, keyed)
        self.network, self.mtu = chain.network, device_mtu(settings.source, needs_ipv6=False)
        self.receive: Callable[[int, bytes], None] = lambda side, data: None
        if kind is IpChain:
            self.send = chain.send_packet
            chain.on_packet = lambda side, packet: self.receive(side, packet)
        else:
            requests = _Socket(chain, has_bursts=run.load.frame > 1 or run.load.key_frames is not None)
            self.send = lambda side, data: (chain.send_reply if side else requests.put)(data)
            chain.on_request = lambda _, data, now: self.receive(1, data)
            chain.on_reply = lambda _, data, now: self.receive(0, data)
        chain.keep_alive()
