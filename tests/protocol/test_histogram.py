"""What the sliding histogram gains where room is short and ranks vary. docs/theory.md has the figures."""

import random
from dataclasses import replace

import numpy as np
import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import SlidingPlan, parse_loss
from relayd.protocol.settings import LinkSettings
from tests.protocol.helpers import DARK, LOSS, LOSSY, content, mean_rank, run_for

FAR = Impairment(parse_loss("10%"), 0.04)
FRAMES, FRAME_RATE = (1, 1, 2, 2, 3, 4, 8, 20), 20  # datagrams in each, and frames a second


def one_way(chain, link):
    for each in chain.links:
        each.set(link, DARK)
    return chain


def file_rank(link, seed):
    """The mean rank after eight links, and the bytes on the last."""
    chain = one_way(FileChain([LOSSY] * 8, link, seed=seed, one_way=True), LOSSY)
    chain.start(content(3_000_000))
    run_for(chain, 8)
    return mean_rank(chain.receiver), chain.links[-1].forward.counts.bytes


def stream_loss(link, seed):
    """The share of uneven frames' datagrams that two links lose, and the bytes on the busier."""
    chain, rng = one_way(TunnelChain([FAR] * 2, link, seed=seed), FAR), random.Random(seed)
    chain.offer_at([n / FRAME_RATE for n in range(40 * FRAME_RATE) for _ in range(rng.choice(FRAMES))], 1000)
    run_for(chain, 41)
    return 1 - chain.forward.delivered(4), chain.busiest_bytes()


def compare(run, link, seeds):
    """The figure for each seed: by default, with the baseline, and with a histogram that takes nothing in."""
    runs = [[run(each, seed) for seed in seeds] for each in (link, replace(link, adaptive=False))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SlidingPlan, "observe", lambda plan, rank: None)
        runs.append([run(link, seed) for seed in seeds])
    figures, spent = np.array(runs).transpose(2, 0, 1)
    assert spent[0].sum() < 1.05 * spent[1:].sum(axis=1).min()  # the gain is not bought with bytes
    return figures


def test_a_one_way_file_arrives_with_more_rank_than_with_the_baseline_or_a_frozen_histogram():
    default, *others = compare(file_rank, LinkSettings(loss=LOSS, rate=2e6), range(3))
    for other in others:
        assert all(default > other)
        assert default.mean() > 1.02 * other.mean()


@pytest.mark.parametrize(
    ("limit", "shares"),
    [({"rate": 175e3}, (0.4, 0.8)), ({"budget_cap": 1.5}, (0.1, 0.6))],
    ids=["rate", "cap"],
)
def test_uneven_frames_short_of_room_lose_less_than_with_the_baseline_or_a_frozen_histogram(limit, shares):
    default, *others = compare(stream_loss, LinkSettings(loss=FAR.loss, one_way=True, **limit), range(5))
    for other, share in zip(others, shares, strict=True):
        assert all(default < other)
        assert default.mean() < share * other.mean()
