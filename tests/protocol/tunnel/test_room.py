"""The rate that a tunnel holds itself to."""

import math

from relayd.protocol.tunnel.room import Room


def run(room, start, end, queue, packets):
    """A note every 50 ms, with so many packets between."""
    for step in range(round(start * 20), round(end * 20)):
        for count in range(packets):
            room.on_sent(1200, (step + count / packets) / 20)
        room.on_queue(queue, 0.04 + queue, (step + 1) / 20)


def test_a_queue_in_one_note_cuts_nothing():
    run(room := Room(), 0, 2, 0, 20)
    run(room, 2, 2.05, 0.5, 20)
    run(room, 2.05, 3, 0, 20)
    assert room.rate == math.inf


def test_a_rate_that_a_passing_queue_set_is_forgotten_once_nothing_needs_it():
    run(room := Room(), 0, 2, 0, 2)
    run(room, 2, 2.2, 0.5, 2)
    run(room, 2.2, 8, 0, 0)
    assert room.rate < 40 * 1300
    run(room, 8, 14, 0, 0)
    assert room.rate == math.inf
