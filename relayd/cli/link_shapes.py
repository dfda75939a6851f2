"""The parameter types of `relayd link` that say how a link changes in time, and what its queue holds."""

import re
from typing import Any

from relayd.cli.params import Parsed
from relayd.daemon import values
from relayd.daemon.values import quoting
from relayd.lab.fades import Fades
from relayd.lab.radio import HalfDuplex
from relayd.lab.recordings import read_mahimahi
from relayd.lab.shapes import Handovers, Opportunities, Stalls, Wander

_TIME, _LENGTH, _PERIOD = (values.duration(*each) for each in (("0s", "60s"), ("1ms", "1h"), ("10ms", "1h")))
_QUEUE_UNITS = {"p": 1, "b": 1, "kb": 1000, "mb": 1_000_000}
_MOST_PACKETS, _MOST_BYTES = 100_000, 100_000_000


def _parts(text: str, counts: tuple[int, ...], needs: str) -> list[str]:
    parts = text.split("/")
    if len(parts) not in counts:
        raise ValueError(f"needs {needs}")
    return parts


def _fades(text: str) -> Fades:
    lengths = _parts(text, (2,), 'the mean lengths of a fade and of a clear spell, as in "8ms/80ms"')
    return Fades(*map(values.duration("100us", "1h"), lengths))


def _spell(length: str, period: str) -> tuple[float, float]:
    if _LENGTH(length) >= _PERIOD(period):
        raise ValueError("leaves the link no time to work; give the length first, and then a longer period")
    return _LENGTH(length), _PERIOD(period)


def _stalls(text: str) -> Stalls:
    needs = 'a length, a period and perhaps a chance, as in "200ms/2s" or "60ms/100ms/40%"'
    length, period, *chance = _parts(text, (2, 3), needs)
    return Stalls(*_spell(length, period), *map(values.percentage(0, 100), chance))


def _handovers(text: str) -> Handovers:
    needs = 'a gap, a period and perhaps the most added delay, as in "100ms/15s/20ms"'
    gap, period, *spread = _parts(text, (2, 3), needs)
    return Handovers(*_spell(gap, period), *map(_TIME, spread))


def _wander(text: str) -> Wander:
    needs = 'the least rate, the greatest and how often it changes, as in "1mbit/12mbit/500ms"'
    least, most, period = _parts(text, (3,), needs)
    if values.rate(least) > values.rate(most):
        raise ValueError("has its rates the wrong way round; give the lesser first")
    return Wander(values.rate(least), values.rate(most), _PERIOD(period))


def _queue(text: str) -> dict[str, Any]:
    """As the fields of an `Impairment`."""
    limits = {"queue_packets": None, "queue_bytes": None}
    size = re.fullmatch(r"\s*([0-9]+(?:\.[0-9]+)?) *(p|[kKM]?B)\s*", text)
    if size is None:
        if not text.rstrip().lower().endswith(("s", "min", "h")):
            raise ValueError('needs a time, packets or bytes, as in "100ms", "300p" or "30kB"')
        return limits | {"queue": _TIME(text)}
    name, most = ("queue_packets", _MOST_PACKETS) if size[2] == "p" else ("queue_bytes", _MOST_BYTES)
    amount = float(size[1]) * _QUEUE_UNITS[size[2].lower()]
    if not 1 <= amount <= most:
        raise ValueError(f"is outside 1 to {most:,} {name.removeprefix('queue_')}")
    return limits | {name: round(amount)}


def _trace(path: str) -> Opportunities:
    try:
        return read_mahimahi(values.expand_home(path))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


FADES = Parsed("time/time", quoting(_fades))
STALLS = Parsed("time/time[/percent]", quoting(_stalls))
HANDOVERS = Parsed("time/time[/time]", quoting(_handovers))
WANDER = Parsed("rate/rate/time", quoting(_wander))
HALF_DUPLEX = Parsed("time", quoting(lambda text: HalfDuplex(_TIME(text))))
QUEUE = Parsed("size", quoting(_queue))
TRACE = Parsed("file", _trace)
