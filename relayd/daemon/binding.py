"""The sockets that a node starts with, and the checks that only the host can answer."""

import asyncio
import errno
import logging
import socket
import time
from collections.abc import Callable
from functools import partial

from relayd.daemon import sockets, systemd, workers
from relayd.daemon.config import Config, ConfigError, require_loopback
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
        check_exposure(config, bound)
        return [Listener(activated, bound, None)]
    if count > 1:  # a bind that shares nothing shows that no other node has the port
        _bind("listen", address, sockets.bind).close()
    openers = [partial(_open, config.role, worker, count) for worker in range(count)]
    return [Listener(_bind("listen", address, opener), address, opener) for opener in openers]


def metrics_socket(address: Address) -> socket.socket:
    return _bind("metrics", address, partial(sockets.bind, kind=socket.SOCK_STREAM))


def check_exposure(config: Config, bound: Address) -> None:
    """A socket from systemd may be more open than the config says."""
    if config.is_link("listen") and not config.listen_link.keys and not config["insecure"]:
        require_loopback("ListenDatagram", bound, "the socket unit")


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


def _bind(name: str, address: Address, open_: Callable[[Target], socket.socket]) -> socket.socket:
    while True:
        try:
            return open_(asyncio.run(resolve(address))[0])
        except socket.gaierror as error:
            log.warning("cannot resolve %s: %s; still trying", address.host, error.strerror)
            time.sleep(CHECK_INTERVAL)
        except OSError as error:
            unscoped = error.errno == errno.EINVAL and ":" in address.host
            mend = f"; name its interface, as in [{address.host}%eth0]:{address.port}" if unscoped else ""
            raise StartError(f"cannot bind {name} to {address}: {error.strerror}{mend}") from None
