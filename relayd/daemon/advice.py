"""What an operator should hear about settings that are valid, but may not be what was meant."""

import grp
import logging
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from relayd.daemon import logs
from relayd.daemon.config import Config
from relayd.daemon.values import Address
from relayd.daemon.wording import bit_rate
from relayd.protocol.settings import PAPER_BATCH_SIZE

log = logging.getLogger(__name__)

_SMALL_BUDGET = 0.5  # of the batch size. The paper's own examples go down to about this


def tell(config: Config, bound: Address | None = None) -> None:
    """`bound` is where the node listens, which under socket activation is not what the config says."""
    for warning in warnings(config, bound):
        log.warning("%s", warning, extra=logs.UNLIMITED)
    if config["rate"]:
        log.info("%s", rate_echo(config), extra=logs.UNLIMITED)
    if config.user_key_file and config.role != "send":  # a sender says it only if nothing answers
        log.info("%s", user_key_note(config), extra=logs.UNLIMITED)


def user_key_note(config: Config) -> str:
    return (
        f"with no key-file, this works only with the same user's nodes, which share {config.user_key_file}. "
        "For any other node, give both ends the same key-file, or set insecure at both"
    )


def rate_echo(config: Config) -> str:
    """In tc's units `10Mbps` is 80 Mbit/s, which few people expect."""
    return f"each outgoing link is held to {bit_rate(config['rate'])}"


def warnings(config: Config, bound: Address | None = None) -> Iterator[str]:
    for path in config.key_files:
        if _others_can_read(path):
            yield f"other users can read the key {path}; run `chmod 600 {path}`"
    listen = bound or config.values.get("listen")
    if config.role == "entry" and listen and not listen.is_loopback:
        yield (
            f"the entry is open to the network: anyone who can reach {listen} can send through the tunnel, "
            "since no key guards that side. Listen on loopback, or limit it with a firewall"
        )
    budget, size = config["budget"], config.values.get("batch-size") or PAPER_BATCH_SIZE
    if budget is not None and budget < _SMALL_BUDGET * size:
        yield (
            f"a budget of {budget:g} sends {budget:g} packets for each batch of {size}, so at most "
            f"{budget / size:.0%} of a batch crosses. It is not an FEC ratio: for 25% more packets give "
            f"{1.25 * size:g}, or leave it auto"
        )


def _others_can_read(path: Path) -> bool:
    """A group counts unless it is root's or this process's own, and has no further members."""
    with suppress(OSError):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            return False
        if status.st_mode & stat.S_IROTH:
            return True
        if status.st_mode & stat.S_IRGRP:
            return status.st_gid not in (0, os.getegid()) or _has_members(status.st_gid)
    return False


def _has_members(group: int) -> bool:
    with suppress(KeyError):
        return bool(grp.getgrgid(group).gr_mem)
    return False
