import tracemalloc

from relayd.planning import gilbert_elliott
from relayd.protocol.recoding.planner import Conditions, Planner
from relayd.protocol.settings import LinkSettings
from relayd.protocol.timing import FILE_TIMING
from tests.protocol.helpers import BURSTS


def test_a_loss_fit_that_keeps_changing_leaves_few_large_tables_behind():
    planner = Planner(LinkSettings(), BURSTS, 128, 256, FILE_TIMING)
    tracemalloc.start()
    try:
        for step in range(20):
            planner.retune(Conditions(gilbert_elliott(0.02 + step / 1000, 0.15), 1, 5, 1.0))
        assert tracemalloc.get_traced_memory()[0] < 2 << 20
    finally:
        tracemalloc.stop()
