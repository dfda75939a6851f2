"""The real ffmpeg, through real processes and three lossy links; and its like in virtual time."""

import pytest

from tests.namespaces_needed import require_wires
from tests.simulated import measure
from tools.bench import video
from tools.scoreboard.model import Carrier, Case, KeyFrames, Live
from tools.scoreboard.paths import link, path
from tools.scoreboard.real import tunnels


@pytest.mark.parametrize("loss_percent", [1, 10])
def test_every_frame_decodes(loss_percent):
    require_wires("ffmpeg")
    # Repair may use nearly all of the latency, so a short one would leave none for a busy machine.
    figures = video.measure(lambda rig: tunnels.udp(rig, "--latency", "1s"), loss_percent)
    assert figures[video.INTACT] == 200


@pytest.mark.parametrize("loss_percent", [1, 10])
def test_such_a_stream_comes_whole_and_in_order_within_120_ms(loss_percent):
    load = Live(frame_rate=25, size=1316, seconds=8, frame=11, key_frames=KeyFrames(50, 40))
    result = measure(Case((path(link(None, 5, loss_percent), 3),), load, latency=0.12, only=Carrier.TUNNEL))
    assert (result.in_time, result.reordered, result.faults) == (1, 0, 0)


def test_the_same_links_ruin_a_stream_that_has_no_tunnel():
    require_wires("ffmpeg")
    assert video.measure(tunnels.bare, 1)[video.INTACT] < 100
