from contextlib import ExitStack

import pytest

from tests.daemon.rig import udp_socket


@pytest.fixture
def udp():
    """Makes UDP sockets on loopback, and closes them after the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(udp_socket(*arguments, **options))


@pytest.fixture
def receive(running, inbox):
    """Starts a receiver, always at `receive.address`."""

    def start(*flags, **options):
        receiver = running.serve("receive", start.address, "--output", inbox, *flags, **options)
        receiver.wait_for("listening on")
        return receiver

    start.address = running.address()
    return start
