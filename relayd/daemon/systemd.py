"""systemd's side of a service: a socket handed in, readiness and the watchdog."""

import logging
import os
import socket

from relayd.daemon.config import ConfigError

log = logging.getLogger(__name__)

_FIRST_DESCRIPTOR = 3


def activated_socket() -> socket.socket | None:
    if os.environ.get("LISTEN_PID") != str(os.getpid()):
        return None
    sock = socket.socket(fileno=_FIRST_DESCRIPTOR)
    is_udp = sock.type == socket.SOCK_DGRAM and sock.family in (socket.AF_INET, socket.AF_INET6)
    if os.environ.get("LISTEN_FDS") != "1" or not is_udp:
        raise ConfigError("the socket unit must pass one UDP socket; give it a single ListenDatagram=")
    return sock


def watchdog_interval() -> float | None:
    """How often to feed the watchdog, if there is one."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdigit() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return None
    return int(microseconds) / 3e6 or None


async def notify(*lines: str) -> None:
    path = os.environ.get("NOTIFY_SOCKET")
    if not path:
        return
    import asyncio_dgram

    try:
        stream = await asyncio_dgram.connect("\0" + path[1:] if path.startswith("@") else path)
        try:
            await stream.send("\n".join(lines).encode())
        finally:
            stream.close()
    except OSError as error:
        log.warning("cannot notify systemd: %s", error)
