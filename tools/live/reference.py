"""Named loads of the kinds that relayd is for. They are samples: tune on the random ones."""

from relayd.lab.channel import Impairment
from relayd.lab.fades import Fades
from relayd.planning import parse_loss
from tools.live.model import Load, Wanted

_FADES = Fades(0.008, 0.08)


def _links(hops: int, delay_ms: float, loss: str = "0%", **more: object) -> tuple[Impairment, ...]:
    return (Impairment(parse_loss(loss), delay_ms / 1e3, **more),) * hops


REFERENCE = {
    "near": Load(2000, 1200, _links(4, 1, "20%"), wanted=Wanted(cost=1.35)),
    "few rounds": Load(400, 1200, _links(4, 5, "20%"), wanted=Wanted(cost=1.65)),
    "bursts": Load(400, 1200, _links(3, 5, "gemodel 2% 20%"), wanted=Wanted(cost=1.45)),
    "near fades": Load(400, 1200, _links(3, 5, fades=_FADES), 0.1, wanted=Wanted(cost=1.35)),
    "far fades": Load(400, 1200, _links(2, 80, fades=_FADES), 0.1, wanted=Wanted(0.995, 2.6)),
    "far, 99.5%": Load(
        400, 1200, _links(2, 80, fades=_FADES), 0.1, wanted=Wanted(0.995, 2.6), delivery=0.995
    ),
    "far": Load(400, 1200, _links(2, 40, "1%"), wanted=Wanted(cost=1.16)),
    "far video": Load(400, 1200, _links(2, 40, "10%"), video=True, wanted=Wanted(0.998)),
    "voice": Load(50, 172, _links(3, 5, "10%"), wanted=Wanted(cost=1.9, cost_back=0.5)),
    "game": Load(128, 80, _links(3, 5), wanted=Wanted(cost=1.65, cost_back=0.2, packets=1.1)),
    "crowded": Load(400, 1200, _links(3, 5, "10%", rate=5.2e6 / 8), wanted=Wanted(0.995)),
}
