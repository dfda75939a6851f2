"""The scoreboard's runs with real processes and the kernel's TCP. They need root, or `unshare -Urn`."""

from tools.scoreboard.real.pool import measure_all
from tools.scoreboard.real.runs import measure

__all__ = ["measure", "measure_all"]
