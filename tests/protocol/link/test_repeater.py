import math
import random

import pytest

from relayd.protocol.context import Context
from relayd.protocol.link.repeater import Repeater


class Rig:
    def __init__(self):
        self.context, self.sent = Context(random.Random(0)), []
        self.repeater = Repeater(self.context, self._send, lambda now: 0.1)

    def _send(self, body, copies, seconds, now):
        self.sent += [body] * copies
        return range(len(self.sent) - copies, len(self.sent))

    def run_out(self):
        while (due := self.context.next_deadline()) < math.inf:
            self.context.run_timers(due)


@pytest.mark.parametrize(
    ("highest", "lost", "repeated"),
    [(0, 0.9, False), (5, 0.0, False), (5, 0.2, False), (5, 0.5, True), (-1, 0.0, True)],
    ids=["a copy is named", "nothing lost", "two copies suffice", "heavy loss", "an earlier packet"],
)
def test_a_note_is_repeated_unless_a_report_shows_that_it_most_likely_crossed(highest, lost, repeated):
    rig = Rig()
    rig.repeater.add(1, b"note", 2, 0)
    rig.repeater.on_report(highest, lost)
    rig.run_out()
    assert len(rig.sent) == (sum(range(2, 10)) + 17 * 10 if repeated else 2)


def test_a_routes_newer_note_replaces_its_older_one():
    rig = Rig()
    for route, body in (1, b"old"), (2, b"other"), (1, b"new"):
        rig.repeater.add(route, body, 1, 0)
    rig.run_out()
    assert rig.sent.count(b"old") == 1
    assert rig.sent.count(b"new") > rig.sent.count(b"other") > 1


def test_a_report_on_a_new_session_says_nothing_of_copies_sent_in_the_old():
    rig = Rig()
    rig.repeater.add(1, b"note", 2, 0)
    rig.repeater.on_new_session()
    rig.repeater.on_report(5, 0.0)
    rig.run_out()
    assert len(rig.sent) > 2
