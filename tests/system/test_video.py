"""The real ffmpeg, through real processes and three lossy links."""

import pytest

from tests.tools_needed import require
from tools.bench import carriers, video


@pytest.mark.parametrize("loss", ["1%", "10%"])
def test_every_frame_decodes(loss):
    require("ffmpeg")
    assert video.measure(video.ours(), loss)[video.INTACT] == 200


def test_the_same_links_ruin_a_stream_that_has_no_tunnel():
    require("ffmpeg")
    assert video.measure(carriers.plain(), "1%")[video.INTACT] < 100
