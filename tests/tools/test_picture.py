"""The README's picture shows the figures that it is given."""

import pytest

from tools.bench import picture
from tools.bench.tunnel import COST, DELIVERED, TAIL
from tools.bench.video import INTACT


def results(**sections):
    titles = dict([picture.STREAM, picture.VIDEO])
    return {
        "sections": {
            name: {"tables": [{"title": titles[name], "rows": rows}]} for name, rows in sections.items()
        }
    }


def test_each_bar_is_a_measured_figure_with_relayd_on_top():
    stream = {"SRT": {DELIVERED: 75, TAIL: 83, COST: 1.2}, "relayd": {DELIVERED: 100, TAIL: 50, COST: 1.4}}
    video = {"10%: relayd": {INTACT: 200, COST: 1.1}, "10%: RIST": {INTACT: 5, COST: 1.3}}
    figure = picture.draw(results(tunnel=stream, video=video))
    widths = [[bar.get_width() for bar in axes.patches] for axes in figure.axes]
    assert widths == [[75, 100], [83, 50], [1.2, 1.4], [5, 200], [1.3, 1.1]]


def test_a_missing_section_is_named():
    with pytest.raises(LookupError, match="Video at 10% loss"):
        picture.draw(results(tunnel={}))
