import asyncio
import socket
from pathlib import Path

from relayd.daemon import event_loop


def test_a_short_wait_is_not_rounded_up():
    """epoll's own timeout is in whole milliseconds, so the wait must end by the finer alarm."""

    async def main():
        alarm = Path(f"/proc/self/fdinfo/{asyncio.get_running_loop()._selector._alarm}")
        while "ticks: 1" not in alarm.read_text():  # on a busy host, a timer may be due before the loop waits
            await asyncio.sleep(0.0003)
        return True

    assert event_loop.run(asyncio.wait_for(main(), 10))


def test_a_datagram_ends_a_wait():
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    near.setblocking(False)

    async def main():
        loop = asyncio.get_running_loop()
        loop.call_later(0.01, far.send, b"x")
        return await loop.sock_recv(near, 10)

    with near, far:
        assert event_loop.run(asyncio.wait_for(main(), 10)) == b"x"
