import logging
import random

import pytest

from relayd.protocol.context import Context
from relayd.protocol.ports.wrong_keys import WrongKeys

WRONG, RIGHT = b"host:1", b"host:2"


@pytest.fixture
def replay(caplog):
    """Gives the lines that are logged when these addresses send, one a second."""

    def play(*senders):
        caplog.set_level(logging.INFO)
        context = Context(random.Random(0))
        keys = WrongKeys(context, 0, bytes.decode, 8)
        for now, (address, passes) in enumerate(senders):
            if passes:
                keys.on_passed(address, now)
            elif address:
                for _ in range(3):
                    keys.on_failed(address, True, now)
            context.run_timers(now)
        return caplog.messages

    return play


def test_a_second_node_on_the_host_is_no_sign_that_the_first_was_mended(replay):
    lines = replay(*[(WRONG, False), (RIGHT, True)] * 20)
    assert set(lines) == {
        "wrong key: all that host:1 sends fails the check; give both ends the same key file"
    }


def test_a_node_that_restarts_with_the_right_key_is_said_to_have_it(replay):
    assert replay((WRONG, False), (RIGHT, True), *[(b"", False)] * 5)[1:] == ["host:2 has the right key"]


def test_a_node_that_reloads_the_right_key_is_said_to_have_it_at_once(replay):
    assert replay((WRONG, False), (WRONG, True))[1:] == ["host:1 has the right key"]


def test_another_host_s_right_key_says_nothing(replay):
    assert replay((WRONG, False), *[(b"other:1", True)] * 9)[1:] == []
