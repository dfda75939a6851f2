"""Every option of every role, once. The command line and config files are both built from this table."""

from collections.abc import Callable
from dataclasses import dataclass

from relayd.daemon import values
from relayd.planning.loss import parse_loss
from relayd.protocol.wire.limits import (
    FIELDS,
    MAX_ADDRESSES,
    MAX_BATCH_SIZE,
    MAX_HOPS,
    MAX_MTU,
    MAX_PATHS,
    MIN_MTU,
)

SERVICES = ("relay", "receive", "entry", "exit")  # the long-lived roles
_LINKED = ("relay", "receive", "exit")  # those that listen for another relayd
_ALL = ("send", *SERVICES)
_SOURCES, _ENDS = ("send", "entry"), ("entry", "exit")


@dataclass(frozen=True)
class Option:
    name: str
    roles: tuple[str, ...]
    metavar: str  # empty for a switch
    parse: Callable[[str], object]
    default: str | None
    help: str
    required: bool = False
    reloads: bool = True
    most: int = 1  # times that it may be given. Above 1, its value is a tuple
    with_tun: str | None = None  # its default where there is a --tun


def _switch(name: str, roles: tuple[str, ...], help: str, reloads: bool = True) -> Option:
    parse = values.choice({"true": True, "false": False})
    return Option(name, roles, "", parse, "false", help, reloads=reloads)


def _choice(name: str, roles: tuple[str, ...], words: tuple[str, ...], help: str) -> Option:
    return Option(name, roles, "|".join(words), values.choice({word: word for word in words}), words[0], help)


OPTIONS = (
    Option("listen", _LINKED, "ADDR", values.address, None, "Where traffic arrives.", True, reloads=False),
    Option("listen", ("entry",), "ADDR", values.address, None, "Where applications send UDP.", reloads=False),
    Option("next", ("relay",), "ADDR", values.next_node, None, "The next node, perhaps with @IFACE.", True),
    Option(
        "next", _SOURCES, "ADDR", values.next_node, None,
        "The next node; once for each path. @IFACE or @LOCAL_IP picks the way out.", True, most=MAX_PATHS,
    ),
    Option("target", ("exit",), "ADDR", values.address, None, "The real server."),
    Option("tun", _ENDS, "NAME", values.interface, None, "Carry this device's IP packets.", reloads=False),
    Option(
        "tun-address", _ENDS, "CIDR", values.interface_address, None,
        "An address for that device, as in 10.9.0.2/24. It may repeat.", reloads=False, most=MAX_ADDRESSES,
    ),
    Option("output", ("receive",), "DIR", values.path, None, "The folder for files.", True, reloads=False),
    Option("output", ("exit",), "DIR", values.path, None, "Take files too, into this folder.", reloads=False),
    _switch("once", ("receive",), "Exit after one sender's files."),
    _switch("allow-execute", ("receive", "exit"), "Keep the execute bit of files that have it."),
    Option(
        "keep-partial", ("receive", "exit"), "TIME", values.duration("1s", "365d"), "7d",
        "Keep what has come of an incomplete file for this long, so that its sender can go on.",
    ),
    Option("name", ("send",), "NAME", values.file_name, None, "Store the pipe, or the only path, as this."),
    Option(
        "exec", ("send",), "COMMAND", str, None,
        "Send this shell command's output as --name. Nothing is stored if the command fails.",
    ),
    _switch("json", ("send",), "Print each file's result as a line of JSON."),
    Option("key-file", _ALL, "FILE", values.path, None, "Authenticate and encrypt links with this key."),
    Option(
        "next-key-file", ("send", "relay", "entry"), "FILE", values.path, None,
        "The next link's key, if it has its own.",
    ),
    _switch("insecure", _ALL, "Use no key on a link that has no key file. Both ends need this."),
    Option(
        "metrics", _ALL, "ADDR", values.address, None,
        "Serve /metrics, /healthz and /status. A bare port binds to loopback.", reloads=False,
    ),
    Option(
        "latency", ("entry",), "auto|TIME", values.auto_or(values.duration("2ms", "30s")), "auto",
        "The most delay that repair and ordering may add over the whole path.",
    ),
    _switch("unordered", ("entry",), "Pass each datagram on at once, even if an earlier one is missing."),
    Option(
        "delivery", ("entry",), "PERCENT", values.percentage(50, 99.9999), "99.9%",
        "The share of datagrams that --budget auto aims to deliver. With --tun, 99.999%.", with_tun="99.999%",
    ),
    Option(
        "loss", _ALL, "auto|SPEC", values.auto_or(parse_loss), "auto",
        'Loss on outgoing links, in netem\'s words: "20%", "gemodel 6.25% 25%".',
    ),
    Option(
        "budget", _ALL, "auto|N", values.auto_or(values.budget), "auto",
        "Mean packets for each source batch. A number turns top-up off.",
    ),
    Option(
        "budget-cap", _ALL, "N", values.number(1, 16), "4",
        "--budget auto sends at most this many times the traffic.",
    ),
    _choice("policy", _ALL, ("adaptive", "baseline"), "baseline gives every rank the same packets."),
    _choice("recoding", _ALL, ("systematic", "random"), "systematic passes useful packets on at once."),
    Option(
        "interleave", _ALL, "auto|N", values.auto_or(values.whole(1, 32)), "auto",
        "A file's batches mixed on the wire, where nothing is sent again; 1 is off.",
    ),
    Option("rate", _ALL, "RATE", values.rate, None, "Cap on each outgoing link, in tc's units: 25mbit."),
    Option(
        "batch-size", _SOURCES, "auto|M", values.auto_or(values.whole(1, MAX_BATCH_SIZE)), "auto",
        "Packets in a batch. auto gives 16 wherever a budget is a number.",
    ),
    Option(
        "field", _SOURCES, "256|16|2", values.choice({str(q): q for q in FIELDS}), "256",
        "The recoding field.",
    ),
    Option(
        "mtu", _SOURCES, "BYTES", values.whole(MIN_MTU, MAX_MTU), None,
        "The largest UDP payload on any link. By default 1400, or 1200 where there is no way back.",
    ),
    Option(
        "hops", _SOURCES, "N", values.whole(1, MAX_HOPS), "8",
        "The path's length, used only while nothing comes back.",
    ),
    _switch("one-way", ("send",), "Expect no answers. The exit code then says only that all was sent."),
    _switch("one-way", ("entry",), "The link has no way back. It needs --loss.", reloads=False),
    _switch(
        "one-way", ("relay",), "Take one-way links too. With --loss, the next link is one-way.", reloads=False
    ),
    _switch("one-way", ("receive", "exit"), "Take one-way links too.", reloads=False),
    Option(
        "timeout", ("send",), "TIME", values.duration("1s", "18h"), None,
        "Give up after this long a silence. By default 10s at first, then 60s; longer on a very slow path.",
    ),
    Option(
        "client-timeout", ("entry", "exit"), "TIME", values.duration("1s", "24h"), "120s",
        "Forget a client after this long a silence.",
    ),
    _choice("keepalive", ("entry",), ("on", "off"), "off sends nothing while there is no client."),
    Option(
        "fwmark", _ALL, "N", values.fwmark, None,
        "Mark link packets for policy routing, as in 0xca6c. It needs CAP_NET_ADMIN.",
    ),
    Option("dscp", _ALL, "N", values.dscp, None, "The DSCP of all UDP sent: 0 to 63, ef, af41."),
    _choice("gso", _ALL, ("auto", "on", "off"), "Send packets in trains; auto does above 5000 a second."),
    Option(
        "workers", ("relay", "entry", "exit"), "N", values.whole(1, 64), "1",
        "Processes that share the port.", reloads=False,
    ),
    _choice("log-level", _ALL, ("info", "debug", "warning", "error"), "The least that is logged."),
)  # fmt: skip


def options_of(role: str) -> dict[str, Option]:
    return {option.name: option for option in OPTIONS if role in option.roles}
