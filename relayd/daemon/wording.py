"""Figures in words, the same in the log, the status screen, a trace and a progress bar."""

from typing import Any

from relayd.protocol.link.health import POOR_LOSS


def bit_rate(bytes_per_second: float) -> str:
    """Every rate that people read is in bits a second."""
    value = 8 * bytes_per_second
    for prefix in ("", "k", "M"):
        if value < 999.5:
            return f"{value:.3g} {prefix}bit/s" if prefix else f"{value:.0f} bit/s"
        value /= 1000
    return f"{value:.3g} Gbit/s"


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.{1 if seconds < 0.09995 else 0}f} ms"


def link(figures: dict[str, Any]) -> list[str]:
    """Of a link in a snapshot."""
    state = figures["state"]
    if state in ("poor", "dead"):
        parts = [state.upper()]
    else:
        parts = [state if figures["reporting"] else "one way" if figures["silent"] else "no reports yet"]
    if figures["reporting"] and figures["measured"]:
        runs = f" in runs of {figures['burst']:.1f}" if figures["loss"] and figures["burst"] else ""
        parts.append(f"loss {figures['loss']:.1%}{runs}")
        if state == "good" and figures["loss"] >= POOR_LOSS:
            parts[0] = "too few packets to judge"
    else:
        parts.append(f"planning for {figures['planned_loss']:.1%} loss")
    if figures["reporting"]:
        parts += (
            f"round trip {milliseconds(figures['round_trip'])}",
            f"queue {milliseconds(figures['queue_delay'])}",
        )
    if figures["mtu"]:
        parts.append(f"MTU {figures['mtu']}")
    if figures["rate_limit"]:
        parts.append(f"held to {bit_rate(figures['rate_limit'])}")
    if figures["reporting"] and figures["budget_share"] < 1:
        parts.append("repair held back")
    return [*parts, "keyed" if figures["keyed"] else "no key"]
