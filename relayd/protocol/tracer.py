"""The role behind `relayd trace`: a source that only asks."""

import random

from relayd.protocol.node import Node
from relayd.protocol.settings import LinkSettings
from relayd.protocol.tracing.prober import PROBE_BYTES
from relayd.protocol.tracing.survey import Survey
from relayd.protocol.wire.traces import MOST_PROBES


class Tracer(Node):
    survey: Survey

    def __init__(self, rng: random.Random, link: LinkSettings) -> None:
        """A rate in the settings also caps the probes on every later link."""
        super().__init__(rng, LinkSettings(), [link])
        self._probes = min(max(int(link.rate / PROBE_BYTES), 1), MOST_PROBES) if link.rate else MOST_PROBES

    @property
    def flow_count(self) -> int:
        return 0

    def start(self, now: float) -> None:
        self.survey = Survey(self.context, self._witness, self.paths[0], self._probes, lambda now: None, now)

    def flush(self, now: float) -> None:
        self.survey.stop(now)
        super().flush(now)
