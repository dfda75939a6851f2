import asyncio
import select
import socket

from relayd.daemon import event_loop


def test_a_short_wait_is_not_rounded_up_and_still_sees_a_datagram(monkeypatch):
    waits, real = [], select.select
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)

    def watched(readers, writers, errors, timeout):
        waits.append(timeout)
        far.send(b"x")
        return real(readers, writers, errors, 10)

    async def main():
        loop = asyncio.get_running_loop()
        arrived = loop.create_future()
        loop.add_reader(near, lambda: arrived.set_result(near.recv(10)))
        while not arrived.done():  # on a busy host, a timer may be due before the loop waits for it
            await asyncio.sleep(0.0003)
        return arrived.result()

    monkeypatch.setattr(select, "select", watched)
    with near, far:
        assert event_loop.run(asyncio.wait_for(main(), 10)) == b"x"
    assert 0 < waits[0] <= 0.0003
