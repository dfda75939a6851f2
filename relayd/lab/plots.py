"""Draw a plan: its gains with the multiplier's water line, and the rates along a path."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from relayd.planning import GainTable, Plan
from relayd.planning.path import HopRates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More curves than this cannot be told apart.
_MOST_RANKS = 8
_SCHEMES = {
    "capacity": ("0.45", "--"),
    "adaptive": ("tab:blue", "o-"),
    "baseline": ("tab:orange", "s-"),
    "forwarding": ("tab:red", "^-"),
}


def draw_plan(table: GainTable, plan: Plan, rates: Sequence[HopRates] = ()) -> "Figure":
    """One panel of gains and, for a path, one of rates. Raises ImportError without matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(
            "plotting needs matplotlib; install the plot extra: pip install 'relayd[plot]'"
        ) from error
    panels = 2 if rates else 1
    figure = Figure(figsize=(5.5 * panels, 4), layout="constrained")
    title = f"Gains on link {len(rates)}" if rates else "Gains"
    _draw_gains(figure.add_subplot(1, panels, 1, title=f"{title}: dots are packets sent"), table, plan)
    if rates:
        _draw_rates(figure.add_subplot(1, panels, 2, title="Rate along the path"), rates)
    return figure


def save(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write a figure in the format that the file's suffix names, or as PNG if it has none."""
    figure.savefig(path, format=Path(path).suffix[1:].lower() or "png", dpi=90)


def _draw_gains(axes: "Axes", table: GainTable, plan: Plan) -> None:
    from matplotlib import colormaps

    size = table.batch_size
    packets = np.arange(1, min(int(1.25 * max(plan.numbers)) + 3, table.gains.shape[1] + 1) + 1)
    for rank in range(size, 0, -((size - 1) // _MOST_RANKS + 1)):
        gains = [table.gain(rank, sent - 1) for sent in packets]
        colour, sent = colormaps["viridis"](0.9 * (1 - rank / size)), int(np.ceil(plan.numbers[rank]))
        axes.plot(packets, gains, color=colour, linewidth=1, label=f"rank {rank}")
        axes.plot(packets[:sent], gains[:sent], "o", color=colour, markersize=3)
    axes.axhspan(0, plan.multiplier, color="tab:blue", alpha=0.12, linewidth=0)
    axes.axhline(plan.multiplier, color="tab:blue", linestyle="--", label=f"λ = {plan.multiplier:.3g}")
    axes.set(xlabel="packet of the batch", ylabel="gain in expected rank", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_rates(axes: "Axes", rates: Sequence[HopRates]) -> None:
    hops = range(1, len(rates) + 1)
    for scheme, (colour, style) in _SCHEMES.items():
        values = [getattr(hop, scheme) for hop in rates]
        axes.plot(hops, values, style, color=colour, markersize=4, label=scheme)
    axes.set(xlabel="hop", ylabel="rank per packet sent", ylim=(0, 1.02))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.legend(fontsize="small", loc="lower left", frameon=False)
