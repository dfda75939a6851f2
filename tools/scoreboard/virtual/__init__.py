"""One run in virtual time: relayd's own protocol code, or the bare link, under a model of the load."""

import math
import random
from collections.abc import Callable

from relayd.lab.chains import Stream
from relayd.lab.channel import IP_AND_UDP
from relayd.lab.ip_chain import FAR, NEAR, UDP, packet
from relayd.lab.network import Network
from tools.scoreboard.links import Links
from tools.scoreboard.model import DRAIN, WARM_UP, Carrier, Live, Result, Run
from tools.scoreboard.virtual import relayd
from tools.scoreboard.virtual.pipe import BarePipe, Pipe
from tools.scoreboard.virtual.tcp import Connection
from tools.scoreboard.virtual.tcp.bbr import Bbr
from tools.scoreboard.virtual.tcp.cubic import Cubic

_PROTOCOL_AT = 9  # in an IPv4 header


def measure(run: Run, keyed: bool = True) -> Result:
    links = Links(run, carries_ip=run.carrier in (Carrier.CUBIC, Carrier.BBR))
    if run.carrier is Carrier.FILE:
        return relayd.send_file(run, links, keyed)
    pipe = (
        BarePipe(Network(run.seed), *links.channels)
        if run.carrier.is_bare
        else relayd.Tunnel(run, links, keyed)
    )
    pipe.network.run(WARM_UP)
    links.start(WARM_UP)
    return _live(pipe, links, run.load) if isinstance(run.load, Live) else _tcp(pipe, links, run)


def _offer(network: Network, load: Live, send: Callable[[bytes], None]) -> Stream:
    stream, times = Stream(), load.times()

    def tick(index: int) -> None:
        send(stream.make(load.size, network.now))
        if index + 1 < len(times):
            network.at(WARM_UP + times[index + 1], lambda: tick(index + 1))

    network.at(WARM_UP + times[0], lambda: tick(0))
    return stream


def _delays(stream: Stream) -> tuple[float | None, ...]:
    return tuple(map(stream.delays.get, range(len(stream.sent))))


def _live(pipe: Pipe, links: Links, load: Live) -> Result:
    network = pipe.network
    stream = _offer(network, load, lambda datagram: pipe.send(0, datagram))

    def receive(side: int, datagram: bytes) -> None:
        if side and load.echo:
            pipe.send(1, datagram)
        else:
            stream.arrive(None, datagram, network.now)

    pipe.receive = receive
    network.run(WARM_UP + load.counted_from - 1e-9)
    links.count_from_now()
    network.run(WARM_UP + load.seconds)
    traffic = links.traffic()
    network.run(network.now + DRAIN)
    return Result(traffic, delays=_delays(stream), faults=stream.faults, reordered=stream.reordered)


def _tcp(pipe: Pipe, links: Links, run: Run) -> Result:
    network, load, thin = pipe.network, run.load, Stream()
    controller = Bbr(random.Random(run.seed)) if run.carrier is Carrier.BBR else Cubic()
    connection = Connection(network, pipe.send, controller, pipe.mtu, load.size or math.inf, int(load.fetch))
    if load.thin:
        thin = _offer(network, load.thin, lambda data: pipe.send(0, packet(NEAR.packed, FAR.packed, data)))

    def receive(side: int, ip_packet: bytes) -> None:
        if ip_packet[_PROTOCOL_AT] == UDP:
            thin.arrive(None, ip_packet[IP_AND_UDP:], network.now)
        else:
            connection.receive(side, ip_packet)

    pipe.receive = receive
    connection.connect()
    network.run(WARM_UP + load.seconds, lambda: connection.receiver.finished_at is not None)
    bulk = links.traffic(), connection.receiver.delivered, network.now - WARM_UP
    if load.thin:
        connection.sender.stopped = True
        network.run(network.now + DRAIN)
    return Result(*bulk, _delays(thin), thin.faults, thin.reordered)
