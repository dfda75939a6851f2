"""The scoreboard's TCP beside Linux's, whose figures are from `python -m tools.scoreboard --real` on 7.3."""

import pytest

from relayd.lab.network import Network
from relayd.lab.shapes import Series, Stalls
from tools.scoreboard import rows, virtual
from tools.scoreboard.links import Links
from tools.scoreboard.model import Bulk, Carrier, Draw, Run
from tools.scoreboard.paths import link, path
from tools.scoreboard.virtual.pipe import BarePipe
from tools.scoreboard.virtual.tcp import Connection, segments
from tools.scoreboard.virtual.tcp.cubic import Cubic

CUBIC, BBR = Carrier.CUBIC, Carrier.BBR


def measure(name, carrier):
    return virtual.measure((rows.MADE_UP | rows.LONG)[name](Draw(0, 0)).run(carrier, 0))


@pytest.mark.parametrize(
    ("name", "carrier", "seconds", "tolerance"),
    [
        ("long-stalls", CUBIC, 16.24, 0.01),
        ("long-stalls", BBR, 16.48, 0.01),
        ("half-duplex", CUBIC, 15.2, 0.03),  # its first timeout is needless, and is undone
        ("satellite-fetch/100kB", CUBIC, 3.02, 0.02),
        ("satellite-fetch/100kB", BBR, 3.32, 0.02),
        ("satellite-fetch/1MB", CUBIC, 27.8, 0.1),
        ("satellite-fetch/1MB", BBR, 8.07, 0.1),
        ("3-hop-fetch/1MB", CUBIC, 22.4, 0.2),
        ("3-hop-fetch/1MB", BBR, 1.71, 0.1),
    ],
)
def test_a_transfer_takes_as_long_as_linuxs(name, carrier, seconds, tolerance):
    assert measure(name, carrier).seconds == pytest.approx(seconds, rel=tolerance)


def test_cubic_fills_a_deep_queue_as_linuxs_does_and_bbr_does_not():
    assert measure("deep-queue", CUBIC).traffic.queue_median == pytest.approx(0.328, rel=0.1)
    assert measure("deep-queue", BBR).traffic.queue_median < 0.02


@pytest.mark.parametrize("carrier", [CUBIC, BBR])
@pytest.mark.parametrize(
    "trouble",
    [
        {"blackouts": Series(1, (1, 0, 0, 1, 1, *[0] * 60))},
        {"stalls": Stalls(1.5, 3)},
        {"jitter": 0.05, "duplicate": 0.05},
        {"erasures": bytes(19) + b"\1"},
    ],
    ids=lambda trouble: next(iter(trouble)),
)
def test_every_byte_arrives_through_outages_stalls_reordering_and_loss(trouble, carrier):
    result = virtual.measure(Run((path(link(2, 20, **trouble)),), Bulk(1_000_001, 60), carrier, 0))
    assert (result.delivered, result.seconds < 30) == (1_000_001, True)


def test_a_sender_that_cannot_fill_a_gap_stops_at_the_receive_window():
    run = Run((path(link(2, 20)),), Bulk(None, 10), CUBIC, 0)
    pipe, gap, sent = BarePipe(Network(0), *Links(run, carries_ip=True).channels), 200, set()

    def send(side, packet):
        sent.add(number := segments.decode(packet).number)
        if number != gap:
            pipe.send(side, packet)

    connection = Connection(pipe.network, send, Cubic(), pipe.mtu, 10**9, 0)
    pipe.receive = connection.receive
    connection.connect()
    pipe.network.run(10)
    assert connection.receiver.delivered == gap * (1500 - segments.HEADERS)
    # At least a SYN's 64 kB. At most four times the 48 segments that the link and its queue hold.
    assert 44 <= max(sent) + 1 - gap <= 4 * 48
