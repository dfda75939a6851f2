"""The sockets that a node starts with, and the checks that only the host can answer."""

import asyncio
import errno
import ipaddress
import logging
import socket
import time
from collections.abc import Callable
from functools import partial

from relayd.daemon import sockets, systemd, workers
from relayd.daemon.config import Config, ConfigError
from relayd.daemon.listener import Listener
from relayd.daemon.remote import CHECK_INTERVAL, resolve
from relayd.daemon.sockets import Marks, Target
from relayd.daemon.values import Address

log = logging.getLogger(__name__)


class StartError(Exception):
    """The settings are sound, but the host will not have them now."""


def listeners(config: Config) -> list[Listener]:
    """One for each worker, or none for a role that does not listen."""
    if not config.values.get("listen"):
        return []
    address, count, activated = config["listen"], config.values.get("workers", 1), systemd.activated_socket()
    if activated:
        if count > 1:
            raise ConfigError("workers bind their own sockets; disable the socket unit, or set workers = 1")
        bound = Address(*activated.getsockname()[:2])
        _check_no_wider(bound, address)
        return [Listener(activated, bound, None)]
    if count > 1:  # a bind that shares nothing shows that no other node has the port
        _bind("listen", address, sockets.bind).close()
    openers = [partial(_open, config.role, worker, count) for worker in range(count)]
    return [Listener(_bind("listen", address, opener), address, opener) for opener in openers]


def metrics_socket(address: Address) -> socket.socket:
    return _bind("metrics", address, partial(sockets.bind, kind=socket.SOCK_STREAM))


def _check_no_wider(bound: Address, listen: Address) -> None:
    """A socket from systemd may have any port. Its address must be loopback, or one that `listen` covers."""
    if bound.is_loopback:
        return
    ip = _plain_ip(bound.host)
    hosts = [listen.ip] if listen.ip else [host for _, (host, *_) in _resolve(listen)]
    for allowed in map(_plain_ip, hosts):
        if ip == allowed or (allowed.is_unspecified and ip.version <= allowed.version):  # [::] takes IPv4 too
            return
    raise ConfigError(
        f'the socket unit listens on {bound}, which takes packets that listen = "{listen}" would not; '
        "set its ListenDatagram= to the address in listen, or widen listen"
    )


def _plain_ip(host: object) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """Without an interface's name, and with an IPv4 address in its own form."""
    ip = ipaddress.ip_address(str(host).partition("%")[0])
    return getattr(ip, "ipv4_mapped", None) or ip


def check_fwmark(config: Config) -> None:
    if config["fwmark"] is None:
        return
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        try:
            Marks(config["fwmark"]).apply(sock)
        except PermissionError:
            raise ConfigError(
                "fwmark needs the capability CAP_NET_ADMIN; run as root or, under systemd, set both "
                "CapabilityBoundingSet= and AmbientCapabilities= to it with `systemctl edit`"
            ) from None


def _open(role: str, worker: int, count: int, target: Target) -> socket.socket:
    sock = sockets.bind(target, shared=count > 1)
    if count > 1 and role != "entry":
        workers.steer_by_session(sock, count)
    if worker:
        workers.take_unicast_only(sock)
    return sock


def _resolve(address: Address) -> list[Target]:
    while True:
        try:
            return asyncio.run(resolve(address))
        except socket.gaierror as error:
            log.warning("cannot resolve %s: %s; still trying", address.host, error.strerror)
            time.sleep(CHECK_INTERVAL)


def _bind(name: str, address: Address, open_: Callable[[Target], socket.socket]) -> socket.socket:
    try:
        return open_(_resolve(address)[0])
    except OSError as error:
        unscoped = error.errno == errno.EINVAL and ":" in address.host
        mend = f"; name its interface, as in [{address.host}%eth0]:{address.port}" if unscoped else ""
        raise StartError(f"cannot bind {name} to {address}: {error.strerror}{mend}") from None
