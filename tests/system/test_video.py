"""The real ffmpeg, through real processes and three lossy links."""

import pytest

from tests.namespaces_needed import require_wires
from tools.bench import video
from tools.scoreboard.real import tunnels


@pytest.mark.parametrize("loss_percent", [1, 10])
def test_every_frame_decodes(loss_percent):
    require_wires("ffmpeg")
    assert video.measure(video.ours(), loss_percent)[video.INTACT] == 200


def test_the_same_links_ruin_a_stream_that_has_no_tunnel():
    require_wires("ffmpeg")
    assert video.measure(tunnels.bare, 1)[video.INTACT] < 100
