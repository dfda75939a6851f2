"""Read which probes were lost from the output of ping: iputils, BSD, macOS, BusyBox or Windows."""

import re
from array import array
from itertools import islice

import numpy as np

from relayd.planning.errors import PlanningError
from relayd.planning.inputs import Bools

# A day of pings at 1 ms. More than this is a damaged file, and would fill the memory.
MAX_PINGS = 10**8
_SEQUENCE_SPACE = 1 << 16

# A log is large and may be damaged, so no pattern here rescans an unbounded run of text.
_MARKS = ("PING", "Pinging", "seq=", "seq ", "req=", "Reply from", "Request timed out", "General failure")
_MARK = re.compile(r"(?:PING6?|Pinging)\b|[sr]eq[= ]\d|Reply from|Request timed out|General failure")
_BANNER = re.compile(r"P(?:ING6?[ (]|inging ).*")
_BANNER_SIZE = re.compile(r"\d (?:data )?bytes|\d\(\d{1,5}\)")
_NUMBERED = re.compile(r"[sr]eq(?<![^\W_].eq)[= ](\d{1,9})\b(.*)")
_REPLY = re.compile(r"\b(?:ttl|hlim|time)=")
_TOTALS = re.compile(r"\b(\d{1,9}) packets transmitted, (\d{1,9})")
_TRANSLATED_TOTALS = re.compile(r"---\s{1,9}(\d{1,9}) [^,\n]{1,60}, (\d{1,9})")
# iputils counts from 1, and the others from 0. Its banner ends as theirs do only when it names a source, but
# it then puts a space after that: "from ::1 lo: 56 data bytes", or "from ::1 : 56 data bytes".
_COUNTS_FROM_ZERO = re.compile(r"^PING6?\(|: \d{1,5} data bytes")
_IPUTILS_SOURCE = re.compile(r" from \S{1,99} \S{0,99}: \d")

# Sent, received, lost and the percentage, in any language.
_WINDOWS_TOTALS = re.compile(r"= (\d{1,9})[^=\n]{1,40}= \d{1,9}[^=\n]{1,40}= \d{1,9}\s{0,9}\(\d{1,3} ?%")
_WINDOWS_PROBE = re.compile(
    r"(?:Reply from|Request timed out|General failure|transmit failed|Destination \w{1,9} unreachable"
    r"|Packet needs to be fragmented|TTL expired|No resources|Hardware error).*"
)
_WINDOWS_REPLY = re.compile(r"[=<] ?\d")  # an error that a router sent back has no size, time or TTL
_LINE = re.compile(r"\S.*")


def is_ping(text: str) -> bool:
    # Plain searches first: they pass over a long trace of 0s and 1s far faster than a pattern.
    marked = any(mark in text for mark in _MARKS) and _MARK.search(text)
    return bool(marked or _WINDOWS_TOTALS.search(text))


def parse_ping(text: str) -> Bools:
    """Whether each probe of one run was lost."""
    banners = list(islice((match[0] for match in _BANNER.finditer(text) if _is_banner(match)), 2))
    if len(banners) > 1:
        raise PlanningError("the trace holds more than one run of ping; give one")
    if _NUMBERED.search(text):
        return _numbered(text, "".join(banners))
    lost = _windows(text)
    return lost if lost.size else _numbered(text, "".join(banners))


def _is_banner(match: re.Match[str]) -> bool:
    """It starts its line, or else has a banner's packet size after a time stamp."""
    before = match.string[max(0, match.start() - 80) : match.start()].rpartition("\n")[2]
    return not before.strip() or bool(_BANNER_SIZE.search(match[0]))


def _windows(text: str) -> Bools:
    """Windows numbers nothing, but prints one line for each probe."""
    totals = list(islice(_WINDOWS_TOTALS.finditer(text), 2))
    if len(totals) == 1:
        # In any language: a banner that ends in a colon, the probes, a heading, and then the totals' line.
        sent = int(totals[0][1])
        kinds = bytes(_kind(line[0]) for line in _LINE.finditer(text, 0, totals[0].start()))[:-2]
        if 0 < sent < len(kinds) and kinds.rfind(b":") == len(kinds) - sent - 1:
            return np.array(np.frombuffer(kinds[-sent:], np.uint8) == ord("1"))
    lost = np.fromiter((not re.search("time[=<]", line[0]) for line in _WINDOWS_PROBE.finditer(text)), bool)
    if totals and not lost.size:
        raise PlanningError("ping's totals do not match its lines; give the whole output of one run")
    return lost


def _kind(line: str) -> int:
    """`:` for a heading, `0` for a reply and `1` for a loss."""
    return ord(":" if line.rstrip().endswith(":") else "0" if _WINDOWS_REPLY.search(line) else "1")


def _numbered(text: str, banner: str) -> Bools:
    answered, latest, lowest, highest = array("q"), None, MAX_PINGS * 10, -1
    for match in _NUMBERED.finditer(text):
        latest = int(match[1]) if latest is None else _unwrap(int(match[1]), latest)
        lowest, highest = min(lowest, latest), max(highest, latest)
        if _REPLY.search(match[2]) and "BAD CHECKSUM" not in match[2]:
            answered.append(latest)

    if banner:
        from_zero = lowest <= 0 or (_COUNTS_FROM_ZERO.search(banner) and not _IPUTILS_SOURCE.search(banner))
        first = 0 if from_zero else 1
    else:
        first = lowest  # an excerpt: earlier probes were cut off, not lost
    sent, received = _totals(text) if banner else (0, 0)
    count = max(highest + 1 - first, sent)
    if count > MAX_PINGS:
        raise PlanningError(f"the trace spans {count} pings; give at most {MAX_PINGS}")
    lost, places = np.ones(count, bool), np.frombuffer(answered, np.int64) - first
    lost[places[places >= 0]] = False
    if received > (shown := count - np.count_nonzero(lost) + len(np.unique(places[places < 0]))):
        raise PlanningError(
            f"ping reports {received} replies but the trace shows {shown}; "
            "record its whole output, without -q or -f"
        )
    return lost


def _totals(text: str) -> tuple[int, int]:
    """Probes sent and replies received, or zeros if ping was cut off."""
    place = text.find(" packets transmitted")  # far faster than the pattern, which starts with no fixed text
    totals = _TOTALS.search(text, max(0, place - 10)) if place >= 0 else _TRANSLATED_TOTALS.search(text)
    return (int(totals[1]), int(totals[2])) if totals else (0, 0)


def _unwrap(sequence: int, latest: int) -> int:
    """The number nearest `latest` that matches a 16-bit sequence number."""
    half = _SEQUENCE_SPACE // 2
    return latest + (sequence - latest + half) % _SEQUENCE_SPACE - half
