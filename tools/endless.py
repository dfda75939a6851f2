"""Simulated transfers that outlast any measurement."""

from relayd.lab.channel import Impairment
from relayd.lab.network import Host, Network
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.files import File
from relayd.protocol.transfer.sender import FileSender


def endless_file(name: bytes = b"file") -> File:
    return File(name, 10**9, lambda _, length: bytes(length))


def endless(network: Network, into: Host, start: float = 0.0) -> FileSender:
    """A further sender, with a short clean link to that host."""
    sender = FileSender(network.rng(), LinkSettings(), SourceSettings())
    host = network.add(sender)
    network.join(host, into, Impairment(delay=0.001))

    def begin() -> None:
        sender.start(endless_file(host.address), network.now)
        network.wake(host)

    network.at(start, begin)
    return sender
