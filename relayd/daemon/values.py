"""Parsers for the values of options. Each raises ValueError with the rest of a sentence about the value."""

import ipaddress
import math
import os
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from relayd.protocol.wire.limits import MAX_NAME_BYTES
from relayd.text import shortened

T = TypeVar("T")

MAX_CHARACTERS = 4096  # in one value: the longest is a path, and this is PATH_MAX

_QUANTITY = re.compile(r"([0-9]*+\.[0-9]++|[0-9]++)\s*+(\D*)")
_HOST = re.compile(r"[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*\.?")
_INTERFACE = re.compile(r"(?!\.\.?$)[A-Za-z0-9_.+-]{1,15}")  # Linux takes more, which nobody uses
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
_SCALES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_RATE_UNITS = {
    "bit": 1 / 8,
    "bps": 1,
    "bit/s": 1 / 8,
}  # tc's, where `bps` is bytes; and as relayd prints them
_RATES = {scale + unit: n * size for scale, n in _SCALES.items() for unit, size in _RATE_UNITS.items()}
_DSCP_NAMES = {
    **{f"cs{n}": 8 * n for n in range(8)},  # RFC 2474
    **{f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},  # RFC 2597
    "ef": 46,  # RFC 3246
    "le": 1,  # RFC 8622
}


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        """The host, unless it is a name."""
        try:
            return ipaddress.ip_address("127.0.0.1" if self.host == "localhost" else self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        """No name but `localhost` counts, since it could point anywhere tomorrow."""
        ip = self.ip
        return ip is not None and (getattr(ip, "ipv4_mapped", None) or ip).is_loopback

    def receives(self, other: "Address") -> bool:
        """Whether a socket bound here would get what this host sends to `other`."""
        mine, theirs = self.ip, other.ip
        if self.port != other.port or mine is None or theirs is None:
            return self == other
        wildcard = mine.is_unspecified and other.is_loopback and theirs.version <= mine.version
        return mine == theirs or wildcard


class Next(NamedTuple):
    """The next node, and perhaps the way out to it."""

    address: Address
    via: str = ""  # an interface's name, or a local address

    def __str__(self) -> str:
        return f"{self.address}@{self.via}" if self.via else str(self.address)


def check_length(text: str, most: int = MAX_CHARACTERS) -> str:
    if len(text) > most:
        raise ValueError(f'"{shortened(text)}" has {len(text):,} characters; give at most {most:,}')
    return text


def quoting(parse: Callable[[str], T]) -> Callable[[str], T]:
    """The same parser, with errors that are whole sentences."""

    def parse_or_quote(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise ValueError(error if str(error).startswith('"') else f'"{text}" {error}') from None

    return parse_or_quote


def address(text: str) -> Address:
    """`host:port`, `[v6]:port`, or a bare port on loopback."""
    host, colon, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5):
        raise ValueError("has no port; write host:port, or [address]:port for IPv6")
    if not 1 <= int(port) <= 65535:
        raise ValueError("has a port outside 1 to 65535")
    if not colon:
        return Address("127.0.0.1", int(port))
    if host.startswith("[") and host.endswith("]"):
        if Address(host[1:-1], 0).ip is None or ":" not in host:
            raise ValueError("has no IPv6 address between its brackets")
        return Address(host[1:-1], int(port))
    if ":" in host and "/" not in host:
        raise ValueError(f"is ambiguous; put an IPv6 address in brackets, as in [::1]:{port}")
    if not host:
        raise ValueError(
            f"has no host; write 127.0.0.1:{port} for this host only, or [::]:{port} for everyone"
        )
    numeric = host.replace(".", "").isdigit()
    if not _HOST.fullmatch(host) or len(host) > 254 or (numeric and Address(host, 0).ip is None):
        raise ValueError("has no valid host name or address before the port")
    return Address(host, int(port))


def next_node(text: str) -> Next:
    """An address, which `@IFACE` or `@LOCAL_IP` may follow."""
    place, at, via = text.partition("@")
    remote, local = address(place), Address(via.removeprefix("[").removesuffix("]"), 0)
    if at and local.ip is None and not _INTERFACE.fullmatch(via):
        raise ValueError("has no interface or local address after the @; write it as in 192.0.2.1:4750@eth0")
    if local.ip and remote.ip and local.ip.version != remote.ip.version:
        raise ValueError(f"goes from an IPv{local.ip.version} address to an IPv{remote.ip.version} one")
    return Next(remote, str(local.ip) if local.ip else via)


def interface(text: str) -> str:
    if not _INTERFACE.fullmatch(text):
        raise ValueError("is not an interface's name; give up to 15 letters and digits, as in relayd0")
    return text


def interface_address(text: str) -> ipaddress.IPv4Interface | ipaddress.IPv6Interface:
    try:
        if "/" in text and not (found := ipaddress.ip_interface(text)).ip.is_multicast:
            return found
    except ValueError:
        pass
    raise ValueError("is not an address with its prefix length, as in 10.9.0.2/24 or fd09::2/64")


def _quantity(text: str, units: dict[str, float], example: str) -> float:
    match = _QUANTITY.fullmatch(text)
    unit = match[2].lower() if match else ""
    if not match or unit not in units or not math.isfinite(float(match[1]) * units[unit]):
        raise ValueError(f"needs a number and a unit, as in {example}")
    return float(match[1]) * units[unit]


def rate(text: str) -> float:
    """Bytes a second."""
    value = _quantity(text, _RATES, '"25mbit" or "500kbit"')
    if value < 1000:
        raise ValueError('is too low; the least is "8kbit"')
    return value


def duration(least: str, most: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        seconds, low, high = (_quantity(each, _SECONDS, '"50ms" or "2s"') for each in (text, least, most))
        if not low <= seconds <= high:
            raise ValueError(f"is outside {least} to {most}")
        return seconds

    return parse


def percentage(least: float, most: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        percent = _quantity(text, {"%": 1}, f'"{most if least else 5:g}%"')
        if not least <= percent <= most:
            raise ValueError(f"is outside {least:g}% to {most:.7g}%")
        return percent / 100

    return parse


def number(least: float, most: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        match = _QUANTITY.fullmatch(text)
        if not match or match[2] or not least <= float(text) <= most:
            raise ValueError(f"is not a number from {least:g} to {most:g}")
        return float(text)

    return parse


def budget(text: str) -> float:
    if text.endswith("%") or ":" in text:
        raise ValueError(
            "is a ratio, and a budget is packets for each batch: 20 is 25% more for a batch of 16"
        )
    return number(0.01, 1024)(text)


def whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most):
            raise ValueError(f"is not a whole number from {least} to {most}")
        return int(text)

    return parse


def fwmark(text: str) -> int:
    if not re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}|0|[1-9][0-9]{0,9}", text) or int(text, 0) >> 32:
        raise ValueError("is not a 32-bit number, as in 51820 or 0xca6c")
    return int(text, 0)


def dscp(text: str) -> int:
    if text.lower() in _DSCP_NAMES:
        return _DSCP_NAMES[text.lower()]
    if not re.fullmatch(r"0[xX][0-9a-fA-F]{1,2}|0|[1-9][0-9]?", text) or int(text, 0) > 63:
        raise ValueError(
            "is not a DSCP; give 0 to 63 (a TOS byte divided by 4), or a name such as ef or af41"
        )
    return int(text, 0)


def choice(choices: dict[str, T]) -> Callable[[str], T]:
    def parse(text: str) -> T:
        if text.lower() not in choices:
            raise ValueError(f"is not one of {', '.join(choices)}")
        return choices[text.lower()]

    return parse


def auto_or(parse: Callable[[str], T]) -> Callable[[str], T | None]:
    return lambda text: None if text.lower() == "auto" else parse(text)


def path(text: str) -> str:
    if not text or "\0" in text:
        raise ValueError("is not a path")
    return expand_home(text)


def file_name(text: str) -> str:
    if text in ("", ".", "..") or "/" in text or "\0" in text:
        raise ValueError("is not a name; give one with no slash, as in backup.tar")
    if len(os.fsencode(text)) > MAX_NAME_BYTES:
        raise ValueError(f"is longer than {MAX_NAME_BYTES} bytes")
    return text


def expand_home(path: str) -> str:
    """Expand `~` and `~user`, as no shell does in a config, in quotes or after `--flag=`.

    A file that really has such a name, as `*` may find, is left alone.
    """
    return path if os.path.isfile(path) else os.path.expanduser(path)
