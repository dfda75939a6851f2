import logging
import random

import pytest

from relayd.protocol.settings import SourceSettings
from relayd.protocol.tunnel.delivery import DeliveryWatch
from relayd.protocol.wire.notes import PathFlag


def lines_for(caplog, rate, *spells):
    """Each spell is so many seconds in which that share is lost. The target is 99.9%."""
    caplog.set_level(logging.INFO)
    watch, rng, sent, lost = DeliveryWatch(), random.Random(rate), 0, 0
    for now, share in enumerate(share for seconds, share in spells for _ in range(seconds)):
        watch.on_note(sent, lost, PathFlag(0), SourceSettings(), 0.1, now)
        sent, lost = sent + rate, lost + sum(rng.random() < share for _ in range(rate))
    return caplog.messages


@pytest.mark.parametrize("rate", [20, 50, 1000])
def test_a_loss_of_ten_times_the_target_is_told_however_thin_the_traffic(rate, caplog):
    lines = lines_for(caplog, rate, (300, 0.01))
    assert lines
    assert all("is out of reach" in line for line in lines)


@pytest.mark.parametrize("rate", [20, 50, 1000])
def test_a_target_that_is_just_met_raises_no_alarm(rate, caplog):
    assert lines_for(caplog, rate, (600, 0.001)) == []


def test_thin_traffic_is_said_to_meet_the_target_again(caplog):
    assert lines_for(caplog, 50, (120, 0.01), (120, 0))[-1] == "the delivery target is being met again"
