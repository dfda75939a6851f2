"""A UDP client and its echo server in one thread, for tests that break the path between them."""

import random
import select
import time


class RoundTrips:
    def __init__(self, client, size=200):
        """`client` is connected, so it takes replies only from the address that it sends to."""
        self.client, self.size = client, size
        self.sources = set()  # the addresses at which servers saw the client
        self._sent, self._requests, self._replies = [], set(), set()

    def complete(self, server, count=10, timeout=10.0):
        """Send until `count` new datagrams have come back from `server`. None may be wrong or repeated."""
        first, give_up, due = len(self._sent), time.monotonic() + timeout, 0.0
        while sum(number >= first for number in self._replies) < count:
            now = time.monotonic()
            assert now < give_up, f"{len(self._sent) - first} datagrams went, and too few came back"
            if now >= due:
                self.send()
                due = now + 0.02
            for sock in select.select([self.client, server], [], [], due - now)[0]:
                datagram, source = sock.recvfrom(1 << 16)
                self._check(datagram, self._requests if sock is server else self._replies)
                if sock is server:
                    self.sources.add(source)
                    server.sendto(datagram, source)

    def send(self):
        number = len(self._sent)
        self._sent.append(number.to_bytes(4) + random.Random(number).randbytes(self.size - 4))
        self.client.send(self._sent[-1])

    def _check(self, datagram, seen):
        number = int.from_bytes(datagram[:4])
        assert datagram == self._sent[number]
        assert number not in seen
        seen.add(number)
